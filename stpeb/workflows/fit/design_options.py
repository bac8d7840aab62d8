"""The keywords of `stpeb.fit` that shape the design."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from stpeb.errors import InputError
from stpeb.io.imported.afni import is_xmat, read_xmat
from stpeb.io.imported.feat import read_feat
from stpeb.io.imported.model import ImportedModel
from stpeb.io.imported.spm import read_spm
from stpeb.workflows import options


@dataclass(frozen=True, eq=False, kw_only=True)
class DesignOptions:
    contrasts: Any = None
    contrast_file: Any = None
    f_contrasts: Any = None
    f_contrast_file: Any = None
    events: Any = None
    design: Any = None
    feat: Any = None
    spm: Any = None
    columns: Any = None
    confounds: Any = None
    confound_strategy: Any = None
    condition_column: str | None = None
    modulators: Any = None
    duration: Any = None
    event_units: str | None = None
    hrf: str | None = None
    hrf_derivatives: str = "none"
    fir_length: Any = None
    unit_duration: Any = None
    subject_column: str | None = None
    covariates: Any = None
    tr: Any = None
    start_time: Any = None
    drop_scans: Any = 0
    high_pass: Any = 128.0

    @property
    def sets_high_pass(self) -> bool:
        return bool(self.high_pass != DesignOptions.high_pass)

    def refuse_those_of_events(self) -> None:
        given = {
            "--modulator": self.modulators,
            "--condition-column": self.condition_column,
            "--hrf": self.hrf,
            "--hrf-derivatives": self.hrf_derivatives != "none",
            "--fir-length": self.fir_length,
            "--event-units": self.event_units,
            "--start-time": self.start_time,
            "--duration": self.duration is not None,
        }
        options.needs("--events", **given)

    def imported(self, notes: list[str]) -> ImportedModel | None:
        """Another program's model, if one is given."""
        sources = {
            "--events": options.as_list(self.events) or None,
            "--design": self.design,
            "--feat": self.feat,
            "--spm": self.spm,
        }
        if sum(source is not None for source in sources.values()) != 1:
            raise InputError(
                "Give either --events, one file a run, or --design, a table with one row a scan; or else "
                "--feat or --spm."
            )
        if self.feat is not None:
            return read_feat(Path(self.feat), notes)
        if self.spm is not None:
            return read_spm(Path(self.spm), notes)
        if is_xmat(self.design) and not (self.columns or self.subject_column):
            return read_xmat(Path(self.design), notes)
        return self.design if isinstance(self.design, ImportedModel) else None
