"""The examples that end each command's help."""

_EXAMPLES = {
    "fit": {
        "An fMRI run": "fit bold.nii.gz --events events.tsv --tr 2 --contrast places=house-face --out fmri",
        "Two runs with their motion, and effects that must exceed 0.2% signal": (
            "fit run1.nii.gz run2.nii.gz --events events.tsv events.tsv \\\n"
            "      --confounds confounds1.tsv confounds2.tsv --contrast places=house-face --gamma 0.2 --out runs"
        ),
        "PET scans, with one row of scans.tsv for each": (
            "fit pet.nii.gz --design scans.tsv --contrast move=task-rest --scale proportional --out pet"
        ),
    },
    "group": {
        "The mean of subjects that stpeb fit has analysed": "group --effects sub-01 sub-02 sub-03 sub-04 --out mean",
        "Two groups, from another program's effects and variances": (
            "group --effects cope.nii.gz --variances varcope.nii.gz \\\n"
            "      --design people.tsv --contrast gap=patient-control --out two-groups"
        ),
    },
    "ppm": {
        "Effects over 0.5, in clusters of 10 voxels or more": "ppm fmri --gamma 0.5 --min-voxels 10",
        "The same maps on other anatomy, with labelled peaks": (
            "ppm fmri --background T1w.nii.gz --atlas atlas.nii.gz --out labelled"
        ),
    },
    "bids": {
        "Fit every participant": "bids raw raw/derivatives/stpeb participant --task tap",
        "Then combine them": "bids raw raw/derivatives/stpeb group",
    },
    "demo": {"A quicker one, in larger voxels": "demo --voxel-mm 6 --out quick"},
    "": {
        "See what it does, on simulated data": "demo",
        "Fit an fMRI run": "fit bold.nii.gz --events events.tsv --tr 2 --contrast places=house-face --out first",
        "List a command's options": "fit --help",
    },
}


def epilog(command: str) -> str:
    """For one command or, with no name, for the program."""
    return "examples:\n" + "\n".join(f"  {about}:\n    stpeb {line}" for about, line in _EXAMPLES[command].items())
