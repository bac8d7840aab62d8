"""The report in a real browser, offline."""

import os
import re
import shutil
from pathlib import Path

import gallery
import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from selenium import webdriver
from selenium.webdriver.support.ui import Select, WebDriverWait

import stpeb
from stpeb.core.magnitude import Magnitude
from stpeb.workflows.scenes import Opened

FLAGS = "headless disable-gpu disable-quic no-first-run disable-background-networking disable-component-update"
MARKUP = "</script><img src=x onerror=document.title='run'>$x_{$"


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    program, driver = shutil.which("chromium") or shutil.which("google-chrome"), shutil.which("chromedriver")
    if not (program and driver):
        reason = "needs chromium and chromedriver on the PATH"
        pytest.fail(reason) if os.environ.get("CI") == "true" else pytest.skip(reason)
    options, is_root = webdriver.ChromeOptions(), hasattr(os, "geteuid") and os.geteuid() == 0
    options.binary_location = program
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    profile = f"user-data-dir={tmp_path_factory.mktemp('profile')}"
    for flag in [*FLAGS.split(), "disable-sync", "window-size=1400,1000", profile, *["no-sandbox"] * is_root]:
        options.add_argument(f"--{flag}")
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as chrome:
        chrome.set_network_conditions(offline=True, latency=0, throughput=0)
        yield chrome


def show(browser, folder):
    browser.get(Path(folder, "report.html").resolve().as_uri())
    WebDriverWait(browser, 20).until(lambda _: browser.find_element("id", "readout").text)
    assert browser.get_log("browser") == []
    assert browser.execute_script("return [...document.images].every(i => i.naturalWidth > 100)")
    return browser.find_element("tag name", "body").text


def set_gamma(browser, gamma):
    script = "arguments[0].value = arguments[1]; arguments[0].dispatchEvent(new Event('input'))"
    browser.execute_script(script, browser.find_element("id", "gamma"), gamma)


def check_readout(browser, result, contrast):
    """The viewer's position, once its numbers are seen to be the maps' there."""
    text, opened = browser.find_element("id", "readout").text, Opened(result)
    mm = np.array(text.split(" mm")[0].split(","), float)
    voxel = np.linalg.norm(opened.positions_mm - mm, axis=1).argmin()
    mean, ppm = (opened.values(result.maps[contrast][stat])[voxel] for stat in ("postmean", "ppm"))
    assert float(re.search(r"posterior mean = (\S+);", text)[1]) == pytest.approx(mean, rel=0.01, abs=1e-3)
    assert float(re.search(r"P\(\w+ > \S+\) [=<>] ([\d.]+)", text)[1]) == pytest.approx(ppm, abs=1e-3)
    return mm


def check_slider(browser, result, contrast, gamma):
    """It gives what a new threshold would."""
    set_gamma(browser, gamma)
    again = stpeb.ppm(result, contrast=contrast, gamma=gamma)
    check_readout(browser, again, contrast)
    found, text = Opened(again).findings(contrast), browser.find_element("id", "counts").text.replace(",", "")
    counts = {word: int(count) for count, word in re.findall(r"(\d+) (activated|deactivated|small)", text)}
    shown = [counts.get(word, 0) for word in ("activated", "deactivated", "small")]
    assert shown == pytest.approx([own.sum() for own in (found.is_increase, found.is_decrease, found.is_small)], abs=1)
    return shown


def test_the_viewer_shows_the_maps_values_and_text_stays_text(browser, study):
    design = pd.DataFrame({"condition": [MARKUP, "task"] * 6, "<b>scan": range(12)})
    contrasts = {"go": f"task-`{MARKUP}`", "back": f"`{MARKUP}`-task"}
    result = stpeb.fit(**{**study, "design": design, "contrasts": contrasts}, out="out")
    text = show(browser, "out")
    for expected in (MARKUP, "'<b>scan' only numbers", "Increases: 1 cluster\n", "Decreases", "Friston KJ"):
        assert expected in text
    assert browser.title == "stpeb: go, back"
    peak = check_readout(browser, result, "go")
    assert peak.tolist() == result.summary["contrasts"]["go"]["peak"]["position_mm"]

    axial = browser.find_elements("tag name", "canvas")[2]
    left, right = browser.find_elements("css selector", "#views figure:last-child span")
    assert (left.text, right.text) == ("L", "R") and left.location["x"] < right.location["x"]
    picture = browser.execute_script("return arguments[0].toDataURL()", axial)
    axial.send_keys(webdriver.Keys.ARROW_RIGHT)
    assert (check_readout(browser, result, "go") - peak).tolist() == [3, 0, 0]
    webdriver.ActionChains(browser).move_to_element_with_offset(axial, -60, -60).click().perform()
    assert np.sign(check_readout(browser, result, "go") - peak).tolist() == [-1, 1, 0]
    assert check_slider(browser, result, "go", 0.5)[0] > check_slider(browser, result, "go", 2)[0] > 0
    Select(browser.find_element("id", "contrast")).select_by_visible_text("back")
    check_readout(browser, result, "back")
    assert all(check_slider(browser, result, "back", 1)[1:])
    browser.find_element("css selector", "table.clusters button").click()
    assert (check_readout(browser, result, "go") == peak).all()
    assert browser.execute_script("return arguments[0].toDataURL()", axial) == picture
    for layer in ("three-way", "probability", "posterior sd", "classical z"):
        Select(browser.find_element("id", "layer")).select_by_visible_text(layer)
        assert picture != (picture := browser.execute_script("return arguments[0].toDataURL()", axial))
    assert browser.get_log("browser") == []


def test_the_viewers_probabilities_are_the_librarys(browser, study, rng):
    stpeb.fit(**study, prior="voxelwise", out="out")
    show(browser, "out")
    mean, sd, dof = rng.normal(1, 2, 3000), 10 ** rng.uniform(-2, 1, 3000), 10 ** rng.uniform(-0.5, 3, 3000)
    arrays = {"mean": mean, "sd": sd, "dof": dof, "centre": abs(mean), "spread": sd}
    expected = {"normal": stats.norm.sf(1, mean, sd), "t": stats.t.sf(1, dof, mean, sd)}
    expected["rms"] = Magnitude(abs(mean), sd, dof).exceedance(1)[0]
    script = "return arguments[1].mean.map((_, site) => posterior[arguments[0]](arguments[1], site, 1, 1))"
    for kind, own in expected.items():
        found = browser.execute_script(script, kind, {name: array.tolist() for name, array in arrays.items()})
        np.testing.assert_allclose(found, own, atol=1e-4)


@pytest.mark.parametrize("prior", ["adaptive", "none"])
def test_a_group_in_tiny_voxels(browser, study, prior):
    scans = nib.Nifti1Image(nib.load("pet.nii.gz").get_fdata(), np.diag([0.1, 0.1, 0.1, 1]))
    contrasts = {"contrasts": "go=task-rest", "f_contrasts": "any=task-rest"}
    result = stpeb.group(scans, design="scans.tsv", **contrasts, prior=prior, out="out")
    text = show(browser, "out")
    assert "ordinary least squares" in text and "false discovery rate" in text
    assert check_readout(browser, result, "go") == pytest.approx(result.clusters("go").loc[0, "x_mm":"z_mm"].tolist())
    assert check_slider(browser, result, "go", 1.5)[0]
    if prior == "adaptive":
        Select(browser.find_element("id", "contrast")).select_by_visible_text("any")
        assert check_slider(browser, result, "any", 1.5)[0]


def test_the_viewer_on_a_surface(browser, tmp_path, rng):
    inputs = np.linspace(-4, 4, 144) + rng.standard_normal((12, 144))
    image = nib.GiftiImage(darrays=[nib.gifti.GiftiDataArray(row.astype(np.float32)) for row in inputs])
    result = stpeb.group(image, mesh=gallery.sheet(12, 12).image(), gamma=1, out=tmp_path / "out")
    assert "mean = mean" not in show(browser, tmp_path / "out").replace("posterior mean", "")
    peak = check_readout(browser, result, "mean")
    browser.find_element("tag name", "canvas").click()
    assert (check_readout(browser, result, "mean") != peak).any()
    assert all(check_slider(browser, result, "mean", 2))


@pytest.mark.parametrize("width", [1366, 360], ids=["laptop", "phone"])
def test_the_report_opens_with_what_needs_attention_and_fits_the_screen(browser, tmp_path, rng, width):
    scans, events = gallery.fmri(np.pad(np.full((3, 3, 2), 2.0), 3), rng)
    series = scans.get_fdata()
    series[..., 40] += rng.normal(0, 50, series.shape[:3])
    nib.save(nib.Nifti1Image(series, scans.affine, scans.header), path := tmp_path / f"{'long_name_' * 12}.nii")
    events = pd.concat([events, events.assign(onset=events.onset + 2, trial_type="press")])
    stpeb.fit(path, events=events, contrasts="both=go+press", out=tmp_path / "out")
    metrics = {"width": width, "height": 768, "deviceScaleFactor": 1, "mobile": width < 600}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)
    try:
        show(browser, tmp_path / "out")
        order = ("warnings", "correlated", "figure-check-mask", "figure-check-residuals", "contrast-both", "viewer")
        tops = [browser.find_element("id", name).location["y"] for name in order]
        assert tops == sorted(tops) and tops[0] < 768
        assert "scan 41" in browser.find_element("id", "warnings").text
        assert "go and press correlate" in browser.find_element("id", "correlated").text
        browser.execute_script("document.querySelectorAll('details').forEach(own => own.open = true)")
        assert browser.execute_script("return document.documentElement.scrollWidth") <= width
        assert all(canvas.size["width"] > 150 for canvas in browser.find_elements("tag name", "canvas"))
    finally:
        browser.execute_cdp_cmd("Emulation.clearDeviceMetricsOverride", {})
