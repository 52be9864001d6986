"""Draw the README's figure: ``python docs/make_overview.py``. It fetches a section and a study."""

from pathlib import Path

import matplotlib.pyplot as plt
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from skimage import data

import mscapps as msc
from mscapps.figures.sheet import journal_font

# Lengths are in inches from the top left.
WIDTH, HEIGHT = 11.2, 7.75
SIDE_LEFT, SIDE_WIDTH = 7.6, 3.5
# Each of these programmes is the atom that its marker gene follows most.
PROGRAMMES = {
    "ERBB2": "Tumour",
    "KRT14": "Myoepithelium",
    "POSTN": "Fibroblasts",
    "CD3E": "T cells",
    "VWF": "Vessels",
}


def panel(figure: Figure, left: float, top: float, width: float, height: float) -> Axes:
    return figure.add_axes((left / WIDTH, 1 - (top + height) / HEIGHT, width / WIDTH, height / HEIGHT))


def heading(figure: Figure, left: float, top: float, title: str, source: str) -> None:
    figure.text(left / WIDTH, 1 - (top + 0.14) / HEIGHT, title, weight="bold", size=11)
    figure.text(left / WIDTH, 1 - (top + 0.3) / HEIGHT, source, color="0.3", size=8)


def draw_tissue(figure: Figure) -> None:
    """Draw the atlas, with five of its programmes."""
    adata = msc.datasets.fetch_xenium_breast()
    msc.tl.fit(adata)
    msc.tl.regions(adata, 7)
    atoms = adata[:, list(PROGRAMMES)].varm["msc_scores"].argmax(axis=1).tolist()
    msc.tl.rename(adata, atoms=dict(zip(atoms, PROGRAMMES.values(), strict=True)))
    source = f"{adata.n_obs:,} cells of a breast cancer (Xenium; file of JEFworks Lab)"
    heading(figure, 0.1, 0.08, "Tissue regions and gene programmes", source)
    page = panel(figure, 0.08, 0.5, 7.25, HEIGHT - 0.55)
    page.set_anchor("NW")
    msc.pl.atlas(adata, components=atoms, ax=page, show=False)


def draw_brain(figure: Figure) -> None:
    """Draw the networks that match three of Yeo's."""
    study = msc.datasets.fetch_cni_rest()
    nets = msc.BrainNetworks(15, labels_img=study.labels_img, t_r=study.t_r, random_state=0).fit(study.runs)
    matches = msc.tl.match_networks(nets, study.yeo_img, names=study.yeo_names).set_index("template")
    names = ["Default", "Visual", "Somatomotor"]
    heading(figure, SIDE_LEFT, 0.08, "Brain networks", "100 children at rest (data of Schirmer et al. 2021)")
    panels = [panel(figure, SIDE_LEFT, 0.7 + 1.42 * row, SIDE_WIDTH, 1.2) for row in range(len(names))]
    msc.pl.networks(nets, matches.loc[names, "network"].to_list(), colorbar=False, ax=panels, show=False)
    for ax, name in zip(panels, names, strict=True):
        ax.set_title(name, size=8, pad=2)


def draw_image(figure: Figure) -> None:
    """Denoise a picture that is in the public domain, with no noise added."""
    noisy = data.hubble_deep_field()[295:465, 385:520]
    heading(figure, SIDE_LEFT, 4.95, "Denoising", "Hubble eXtreme Deep Field (NASA), brightened")
    for column, (name, image) in enumerate(
        {"As published": noisy, "Denoised": msc.tl.denoise(noisy)}.items()
    ):
        ax = panel(figure, SIDE_LEFT + 1.78 * column, 5.52, 1.72, 2.16)
        ax.imshow((image.clip(0, 255) / 255) ** 0.5)
        ax.set_title(name, size=8, pad=3)
        ax.set_axis_off()


if __name__ == "__main__":
    with journal_font():
        overview = plt.figure(figsize=(WIDTH, HEIGHT))
        draw_tissue(overview)
        draw_brain(overview)
        draw_image(overview)
        overview.savefig(Path(__file__).parent / "figures/overview.jpg", dpi=170, pil_kwargs={"quality": 85})
