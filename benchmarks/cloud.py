"""How much real cloud is found, and how much clear ground is taken for cloud."""

import tomllib
from pathlib import Path

from benchmarks.data import DATA, HERE, print_table
from roadcore.segmentation.cloud import cloud_mask
from roadcore.training.datasets import read_picture

HIDDEN = {
    "0_16_12_10300100C46F5900": 0.11,
    "0_20_67_10500500C4DD7000": 0.35,
    "0_20_67_10500500E6DD3C00": 0.65,
    "0_27_62_10500500E6DD3C00": 0.03,
    "1_10_87_10300100C46F5900": 0.42,
}
"""The share of each cloudy picture on which the ground cannot be seen. It is model-labelled, by eye."""
_PIXEL_M = {"cloud": 0.46, "japan": 0.2}


def cloud_share(file: Path) -> float:
    """Return the share of a picture that is taken for cloud."""
    pixel_m = next((size for folder, size in _PIXEL_M.items() if folder in file.relative_to(DATA).parts), 1)
    picture = read_picture(file, pixel_size_m=pixel_m, resample_m=1)
    return float(cloud_mask(picture.rgb, picture.valid).sum() / max(picture.valid.sum(), 1))


def main() -> None:
    """Print the tables."""
    trained_on = {Path(cloud["path"]).stem for cloud in tomllib.loads((HERE / "cloud.toml").read_text())["clouds"]}
    rows = {
        name: {
            "Trained on": "yes" if name in trained_on else "no",
            "Hidden": f"{hidden:.0%}",
            "Found": f"{cloud_share(DATA / 'cloud' / f'{name}.jpg'):.0%}",
        }
        for name, hidden in HIDDEN.items()
    }
    print_table("Real cloud", rows)
    clear = {
        "Training": list(DATA.glob("train/*/images/*")),
        "Evaluation": list(DATA.glob("eval/*/images/*")),
        "Scenes": list(DATA.glob("scenes/*/*.tif")),
        "The clouded places on clear days": [file for file in DATA.glob("cloud/*") if file.stem not in HIDDEN],
    }
    shares = {name: [cloud_share(file) for file in files] for name, files in clear.items()}
    rows = {
        name: {"Pictures": str(len(own)), "With any cloud": str(sum(map(bool, own))), "Most": f"{max(own):.1%}"}
        for name, own in shares.items()
    }
    print_table("Clear ground taken for cloud", rows)
