"""Draw the picture at the top of the README, from the retinopathy data: python scripts/readme_picture.py"""

from pathlib import Path

import matplotlib.pyplot as plt
from PIL import Image

import bayesfrail as bf

PICTURE = Path(__file__).parents[1] / "docs" / "images" / "retinopathy.png"
COLOURS = 64  # enough for flat bands, in a far smaller file


def main() -> None:
    plt.switch_backend("agg")
    post = bf.fitbayes("Surv(time, status) ~ trt + cluster(id)", bf.load_dataset("retinopathy"), seed=1)
    figure, (curves, contrast, frailties) = plt.subplots(1, 3, figsize=(10, 2.9), layout="constrained")

    post.plot_survival({"trt": [0, 1]}, ax=curves, label=["untreated", "laser"])
    curves.legend(frameon=False, loc="lower left")
    curves.set(title="Eyes that keep their sight", xlabel="months")

    post.plot_contrast("trt", ax=contrast, label="")
    contrast.set(title="What the laser adds", xlabel="months")

    post.plot_frailties(ax=frailties)
    frailties.set(title="How patients differ", xlabel="patients, ranked")

    figure.savefig(PICTURE, dpi=110)
    Image.open(PICTURE).convert("RGB").quantize(COLOURS, Image.Quantize.FASTOCTREE).save(PICTURE, optimize=True)


if __name__ == "__main__":
    main()
