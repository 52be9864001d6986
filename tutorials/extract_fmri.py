"""Extract group networks from fMRI, then each run's time courses, connectivity and own maps.

Copy this file and edit it to suit your study:

    python extract_fmri.py sub-*/func/*_bold.nii.gz --mask mask.nii.gz --out networks
"""

import argparse
from pathlib import Path

import pandas as pd
from nilearn.interfaces.fmriprep import load_confounds_strategy

import mscapps as msc


def main() -> None:
    """Fit the runs that the command line names."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("runs", nargs="+", help="preprocessed 4D NIfTI files, all in one space")
    parser.add_argument("--out", required=True, type=Path, help="a new folder")
    parser.add_argument("--mask", help="a brain mask; by default one is computed")
    parser.add_argument("-k", type=int, default=20, help="the number of networks")
    parser.add_argument(
        "--fmriprep", action="store_true", help="remove the confounds that lie beside each run"
    )
    asked = parser.parse_args()
    if asked.out.exists():
        parser.error(f"{asked.out} exists. Choose a new folder.")

    confounds, kept = [None] * len(asked.runs), [None] * len(asked.runs)
    if asked.fmriprep:
        confounds, kept = zip(*(load_confounds_strategy(run, "simple") for run in asked.runs), strict=True)
    # fMRIPrep's confounds include cosines, which remove the drifts.
    high_pass = None if asked.fmriprep else 1 / 128
    nets = msc.BrainNetworks(asked.k, mask=asked.mask, high_pass=high_pass, random_state=0)
    nets.fit(asked.runs, confounds=list(confounds), sample_mask=list(kept))

    asked.out.mkdir(parents=True)
    nets.save(asked.out / "model.msc")
    nets.components_img_.to_filename(asked.out / "networks.nii.gz")
    for i, run in enumerate(asked.runs):
        # Numbered, since runs in different folders may share a name.
        stem = asked.out / f"{i + 1}_{Path(run).name.split('.')[0]}"
        courses = pd.DataFrame(nets.time_courses_[i]).add_prefix("network_")
        courses.to_csv(f"{stem}_time_courses.tsv", sep="\t", index=False)
        courses.corr().to_csv(f"{stem}_connectivity.tsv", sep="\t", index=False)
        (own,) = nets.subject_maps([run], [confounds[i]], sample_mask=[kept[i]])
        own.to_filename(f"{stem}_networks.nii.gz")
    print(f"Wrote {asked.k} networks of {len(asked.runs)} run(s) to {asked.out}")


if __name__ == "__main__":
    main()
