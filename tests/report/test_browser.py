"""The report in a real browser, offline."""

import os
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from gallery import values
from selenium import webdriver
from selenium.webdriver.support.ui import Select, WebDriverWait

import stpeb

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


def check_readout(browser, result, contrast):
    """The viewer's position, once its number is seen to be the map's there."""
    text = browser.find_element("id", "readout").text
    mm = np.array(text.split(" mm")[0].split(","), float)
    voxel = tuple(np.rint(np.linalg.solve(result.mask.affine, [*mm, 1])[:3]).astype(int))
    shown = float(re.search(r"posterior mean = (\S+);", text)[1])
    assert shown == pytest.approx(values(result, "postmean", contrast)[voxel], rel=0.01, abs=1e-3)
    return mm


def test_the_viewer_shows_the_maps_values_and_text_stays_text(browser, study):
    design = pd.DataFrame({"condition": [MARKUP, "task"] * 6, "<b>scan": range(12)})
    contrasts = {"go": f"task-`{MARKUP}`", "back": f"`{MARKUP}`-task"}
    result = stpeb.fit(**{**study, "design": design, "contrasts": contrasts}, out="out")
    text = show(browser, "out")
    for expected in (MARKUP, "'<b>scan' only numbers", "Clusters", "EM convergence", "Residual checks", "Friston KJ"):
        assert expected in text
    assert browser.title == "stpeb: go, back"
    peak = check_readout(browser, result, "go")
    assert peak.tolist() == result.summary["contrasts"]["go"]["peak"]["position_mm"]

    axial = browser.find_elements("tag name", "canvas")[2]
    picture = browser.execute_script("return arguments[0].toDataURL()", axial)
    axial.send_keys(webdriver.Keys.ARROW_RIGHT)
    assert (check_readout(browser, result, "go") - peak).tolist() == [3, 0, 0]
    webdriver.ActionChains(browser).move_to_element_with_offset(axial, -60, -60).click().perform()
    assert np.sign(check_readout(browser, result, "go") - peak).tolist() == [-1, 1, 0]
    Select(browser.find_element("id", "contrast")).select_by_visible_text("back")
    check_readout(browser, result, "back")
    browser.find_element("css selector", "table.clusters button").click()
    assert (check_readout(browser, result, "go") == peak).all()
    Select(browser.find_element("id", "layer")).select_by_visible_text("classical z")
    assert browser.execute_script("return arguments[0].toDataURL()", axial) != picture


def test_a_group_report(browser, study):
    stpeb.group("pet.nii.gz", design="scans.tsv", contrasts="go=task-rest", f_contrasts="any=task,rest", out="out")
    text = show(browser, "out")
    assert "ordinary least squares" in text
    assert "false discovery rate" in text
