import numpy as np
import pandas as pd
import pytest

from stpeb import InputError
from stpeb.io.confounds import read_confounds
from stpeb.io.tables import read_table

NAMES = ["test-v21_desc-confounds_timeseries.tsv", "test_desc-confounds_regressors.tsv"]


def chosen(source, *strategies):
    columns = read_confounds(read_table(source, []), [], strategies)
    return {name: values for name, values in columns.items() if "steady" not in name.lower()}


@pytest.mark.parametrize("name", NAMES)
def test_strategies_choose_fmripreps_own_columns(real_data, name):
    path = real_data / "side_files" / "confounds" / name
    frame = pd.read_csv(path, sep="\t")
    counts = {(): 6, ("motion24",): 24, ("wm-csf", "global"): 3, ("none",): 0, ("trans_?",): 3}
    for strategies, count in counts.items():
        columns = chosen(path, *strategies)
        assert len(columns) == count
        for column, values in columns.items():
            # One sample's first row was edited after its derivatives were taken.
            np.testing.assert_allclose(values[2:], frame[column][2:], rtol=1e-5, atol=1e-9)
    components = [column for column in chosen(path, "acompcor") if "cosine" not in column]
    assert components == sorted(frame.filter(regex="^a_comp_cor"))[:6]
    assert len(chosen(path, "scrub")) == (frame.framewise_displacement > 0.5).sum()


def test_the_earliest_names_and_bare_motion_files(tmp_path, rng):
    motion = rng.standard_normal((5, 6))
    np.savetxt(tmp_path / "rp.txt", motion)
    for source in (tmp_path / "rp.txt", pd.DataFrame(motion, columns=["X", "Y", "Z", "RotX", "RotY", "RotZ"])):
        np.testing.assert_allclose(np.column_stack(list(chosen(source, "motion").values())), motion)
        with pytest.raises(InputError, match="no column 'white_matter'"):
            chosen(source, "wm-csf")


@pytest.mark.parametrize(("name", "trans_x", "turn"), [("rp_a.txt", 0, 3), ("a_mcf.par", 3, 0), ("motion.1D", 4, 0)])
def test_each_programs_order_of_motion_columns(tmp_path, name, trans_x, turn):
    motion = np.zeros((6, 6))
    motion[2:, trans_x], motion[4:, turn] = 0.3, np.degrees(0.02) if name.endswith("1D") else 0.02
    np.savetxt(tmp_path / name, motion, header="roll pitch yaw dS dL dP" * name.endswith("1D"))
    assert chosen(tmp_path / name, "trans_*")["trans_x"].tolist() == motion[:, trans_x].tolist()
    assert list(chosen(tmp_path / name, "scrub")) == ["scrub_5"]
