"""Run ``mscapps demo``: make inputs with a known truth, run the real commands, and score the results."""

from contextlib import chdir
from pathlib import Path

import anndata as ad
import click
import numpy as np
import pandas as pd
from PIL import Image
from scipy.optimize import linear_sum_assignment
from skimage import data
from skimage.metrics import peak_signal_noise_ratio
from sklearn.metrics import adjusted_rand_score

from mscapps import datasets
from mscapps.cli.brain import command as brain
from mscapps.cli.demo.options import DemoOptions
from mscapps.cli.denoise import command as denoise
from mscapps.cli.run import CommandRun, start_run
from mscapps.cli.tissue import command as tissue
from mscapps.messages import announce

_N_REGIONS = 5
_NOISE_SIGMA = 20


def analyse(options: DemoOptions) -> None:
    """Run the three demonstrations, and collect their scores to print at the end."""
    # The commands run inside the folder, so that a user can repeat them there as they were recorded.
    with start_run() as run, chdir(run.folder):
        Path("inputs").mkdir()
        for name, demonstrate in (("tissue", _tissue), ("brain", _brain), ("denoise", _photograph)):
            run.closing += [*demonstrate(run, options), f"  Open {options.out / name / 'report.html'}"]


def _run_command(options: DemoOptions, command: click.Command, words: str, notice: str) -> None:
    """Run a command as if `words` had been typed after it. `notice` is shown at the top of its report."""
    args = [*words.split(), "--out", str(command.name)]
    for flag, number in (("--seed", options.seed), ("--n-jobs", options.n_jobs)):
        if number:
            args += [flag, str(number)]
    args += [flag for flag, is_set in (("--quiet", options.quiet), ("--debug", options.debug)) if is_set]
    announce(f"$ mscapps {command.name} {' '.join(args)}")
    with command.make_context(command.name, args) as context:
        context.meta["notice"] = notice
        command.invoke(context)


def _tissue(run: CommandRun, options: DemoOptions) -> list[str]:
    """Analyse a simulated section, and return lines on how well its maps and regions were recovered."""
    section = datasets.make_section(n_regions=_N_REGIONS, random_state=options.seed)
    section.write_h5ad("inputs/simulated_section.h5ad")
    notice = "Simulated data: the counts were drawn around planted regions, which are the annotation below."
    words = f"inputs/simulated_section.h5ad -k {_N_REGIONS + 1} --annotation true_region"
    _run_command(options, tissue.command, words, notice)

    adata = ad.read_h5ad("tissue/tissue.h5ad")
    truth = np.eye(_N_REGIONS)[adata.obs["true_region"].cat.codes]
    correlation = np.corrcoef(truth.T, adata.obsm["X_msc"].T)[:_N_REGIONS, _N_REGIONS:]
    matched = correlation[linear_sum_assignment(-correlation)].mean()
    agreement = adjusted_rand_score(adata.obs["true_region"], adata.obs["msc_region"])
    run.summary["tissue"] = {"mean_correlation": matched, "adjusted_rand_index": agreement}
    return [
        f"Simulated tissue section: {adata.n_obs:,} spots, {adata.n_vars} genes, "
        f"{_N_REGIONS} planted regions",
        f"  Atoms match the planted maps at mean r = {matched:.2f}",
        f"  Found {adata.uns['msc_region']['n_regions']} regions; adjusted Rand index {agreement:.2f}",
    ]


def _brain(run: CommandRun, options: DemoOptions) -> list[str]:
    """Analyse a simulated fMRI run, and return lines on how well its networks were recovered."""
    phantom = datasets.make_brain(random_state=options.seed)
    phantom.imgs[0].to_filename("inputs/simulated_bold.nii.gz")
    phantom.mask_img.to_filename("inputs/mask.nii.gz")
    phantom.maps_img.to_filename("inputs/true_networks.nii.gz")
    Path("inputs/true_networks.txt").write_text("\n".join(phantom.names) + "\n")
    words = (
        f"inputs/simulated_bold.nii.gz -k {len(phantom.names)} --mask inputs/mask.nii.gz "
        "--templates inputs/true_networks.nii.gz --template-names inputs/true_networks.txt"
    )
    notice = "Simulated data: a phantom, not a person. The templates are its planted networks."
    _run_command(options, brain.command, words, notice)

    found = pd.read_table("brain/matches.tsv")["correlation"]
    run.summary["brain"] = {"mean_correlation": found.mean(), "lowest_correlation": found.min()}
    return [
        f"Simulated fMRI run: {phantom.imgs[0].shape[3]} volumes, {len(found)} planted networks",
        f"  Networks match the planted ones at mean r = {found.mean():.2f}; the worst at {found.min():.2f}",
    ]


def _photograph(run: CommandRun, options: DemoOptions) -> list[str]:
    """Denoise a photograph with simulated noise, and return lines on how much it improved."""
    truth = data.camera()[60:316, 130:386]
    noise = datasets.make_noise(truth.shape, sigma=_NOISE_SIGMA, correlation=None, random_state=options.seed)
    noisy = np.clip(np.rint(truth + noise), 0, 255).astype(np.uint8)
    Image.fromarray(noisy).save("inputs/simulated_noise.png")
    notice = (
        f"Simulated noise, of deviation {_NOISE_SIGMA}, on scikit-image's photograph “camera” "
        "(Lav Varshney, CC0)."
    )
    _run_command(options, denoise.command, "inputs/simulated_noise.png", notice)

    with Image.open("denoise/denoised.png") as clean:
        before, after = (peak_signal_noise_ratio(truth, np.asarray(image)) for image in (noisy, clean))
    sigma = pd.read_table("denoise/noise.tsv")["sigma"][0]
    run.summary["denoise"] = {"psnr_before": before, "psnr_after": after, "estimated_sigma": sigma}
    return [
        f"Photograph with simulated noise of deviation {_NOISE_SIGMA}",
        f"  Estimated the noise at {sigma:.1f}; PSNR rose from {before:.1f} to {after:.1f} dB",
    ]
