"""What a prior gains on measured data: errors against a reference, and bench/out/priors.png."""

import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import matplotlib.image
import numpy as np
import scipy.sparse
from matplotlib.figure import Figure

import kaczmarz_xp as kx

from . import scan
from .common import OUT, data_file, load, show_time, table


class Study(NamedTuple):
    name: str
    measure: str
    errors: tuple[float, float]
    seconds: float
    images: dict[str, Any]
    style: dict[str, Any]


def timed(A: Any, b: Any, **keywords: Any) -> tuple[Any, float]:
    started = time.perf_counter()
    result = kx.lstsq(A, b, **keywords)
    assert result.converged, result.message
    return result.x, time.perf_counter() - started


def distance(x: Any, reference: Any) -> float:
    return float(np.linalg.norm(x - reference) / np.linalg.norm(reference))


def best_early_stop(A: Any, b: Any, error: Any, x0: Any = None) -> Any:
    """The fairest image without a prior: least squares, stopped where the reference says."""
    return min(
        (kx.lstsq(A, b, sweeps=count, x0=x0).x for count in (3, 5, 10, 20, 40, 80)), key=error
    )


def australia() -> Study:
    data = np.load(data_file("measured/australia_sw_tomography.npz"))
    A, R = (
        scipy.sparse.csr_array(
            tuple(data[f"{name}_{part}"] for part in ("data", "indices", "indptr")),
            shape=data[f"{name}_shape"],
        )
        for name in ("jac", "R")
    )
    b, seen, published = data["slowness"], A.sum(axis=0) > 0, data["model"]
    start, penalty = np.full(A.shape[1], b.mean()), kx.Tikhonov(data["roughness_damping"], R)
    smooth, seconds = timed(A, b, x0=start, penalty=penalty)
    plain = best_early_stop(A, b, lambda x: distance(x[seen], published[seen]), start)
    latitudes, longitudes = ((data["grid_mesh"][:, k] / 0.3).round().astype(int) for k in (1, 2))

    def as_map(slowness: Any) -> Any:
        image = np.full((np.ptp(latitudes) + 1, np.ptp(longitudes) + 1), np.nan)
        places = latitudes.max() - latitudes[seen], longitudes[seen] - longitudes.min()
        image[places] = 1e-3 / slowness[seen]
        return image

    anomaly = published[seen] - b.mean()
    return Study(
        "Australia, Tikhonov",
        "anomaly against the file's own model",
        (distance(plain[seen] - b.mean(), anomaly), distance(smooth[seen] - b.mean(), anomaly)),
        seconds,
        {
            "reference": as_map(published),
            "stopped early": as_map(plain),
            "Tikhonov": as_map(smooth),
        },
        {"cmap": "RdBu", "vmin": 2.6, "vmax": 3.6},
    )


def tooth() -> Study:
    full, (A, b) = kx.lstsq(*scan.few_views(181), sweeps=20).x, scan.few_views(20)
    plain = best_early_stop(A, b, lambda x: distance(x, full))
    flat, seconds = timed(A, b, penalty=kx.TV(0.05, (256, 256)), bounds=(0, None))
    images = {"181 views": full, "20 views": plain, "20 views, TV and x ≥ 0": flat}
    return Study(
        "tooth from 20 views, TV",
        "against the image from 181 views",
        (distance(plain, full), distance(flat, full)),
        seconds,
        {title: image.reshape(256, 256) for title, image in images.items()},
        {"cmap": "gray", "vmin": 0, "vmax": 0.02},
    )


def helsinki() -> Study:
    (A, b), size = scan.limited_angle(128), 128
    truth = matplotlib.image.imread(data_file("measured/htc2022_ta_truth_seg.png"))
    truth = np.atleast_3d(truth)[..., 0].reshape(size, 4, size, 4).mean(axis=(1, 3)) > 0.5

    def error(x: Any) -> float:
        """Pixels on the wrong side of the best threshold, over those of the object."""
        levels = np.linspace(0, x.max(), 100)[:, None]
        return float(((x > levels) != truth.ravel()).sum(axis=1).min() / truth.sum())

    plain = best_early_stop(A, b, error)
    flat, seconds = timed(A, b, penalty=kx.TV(0.05, (size, size)), bounds=(0, None))
    images = {"segmentation": 0.02 * truth, "60°": plain, "60°, TV and x ≥ 0": flat}
    return Study(
        "Helsinki disc over 60°, TV",
        "wrong pixels against the segmentation",
        (error(plain), error(flat)),
        seconds,
        {title: image.reshape(size, size) for title, image in images.items()},
        {"cmap": "gray", "vmin": 0, "vmax": 0.025},
    )


def particles() -> Study:
    S, b = load("field/mpi_S.mat"), load("field/mpi_b1.mat").ravel()
    damp = 1e-3 * float(np.linalg.norm(S))
    plain, damped = kx.lstsq(S, b).x, kx.lstsq(S, b, damp=damp).x
    prior = {"real": True, "bounds": (0, None)}
    physical, seconds = timed(S, b, damp=damp, **prior)

    def error(**keywords: Any) -> float:
        """There is no reference image, so each measurement is predicted from the others."""
        fits = (kx.lstsq(S, b, damp=damp, weights=1 - row, **keywords).x for row in np.eye(len(b)))
        return distance(np.array([row @ x for row, x in zip(S, fits, strict=True)]), b)

    images = {"least squares": plain, "damped": damped, "damped, real and x ≥ 0": physical}
    return Study(
        "particle phantom, real and ≥ 0",
        "of each measurement, left out",
        (error(), error(**prior)),
        seconds,
        {title: image.real.reshape(8, 8).T for title, image in images.items()},
        {"cmap": "RdBu_r", "vmin": -physical.max(), "vmax": physical.max()},
    )


def _draw_alone(study: Study) -> None:
    figure = Figure(figsize=(8.4, 3.3), layout="constrained")
    for axes, (title, image) in zip(figure.subplots(1, 3), study.images.items(), strict=True):
        axes.imshow(image[48:-48, 48:-48], **study.style)
        axes.set(title=title, xticks=[], yticks=[])
    figure.savefig(OUT / "few-views.png", dpi=90, bbox_inches="tight")


def rows(figure: Figure) -> Iterator[list[object]]:
    for make, line in zip(
        (australia, tooth, helsinki, particles), figure.subplots(4, 3), strict=True
    ):
        study = make()
        for axes, (title, image) in zip(line, study.images.items(), strict=True):
            shown = axes.imshow(image, **study.style)
            axes.set(title=title, xticks=[], yticks=[])
        figure.colorbar(shown, ax=line, shrink=0.8)
        if make is tooth:
            _draw_alone(study)
        line[0].set_ylabel(study.name.partition(",")[0])
        yield [
            study.name,
            study.measure,
            *(f"{e:.1%}" for e in study.errors),
            show_time(study.seconds),
        ]


if __name__ == "__main__":
    picture = Figure(figsize=(9.4, 11), layout="constrained")
    table("priors", ["data and prior", "error", "without", "with", "time"], rows(picture))
    picture.savefig(OUT / "priors.png", dpi=80)
