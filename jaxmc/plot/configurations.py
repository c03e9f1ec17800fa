"""One configuration as a picture."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import ArrayLike

from jaxmc.models import Ising
from jaxmc.models.base import Model, check_model
from jaxmc.models.unit_cell import UnitCellLattice
from jaxmc.plot.canvas import axes_or_new, matplotlib_module
from jaxmc.support import checks
from jaxmc.support.pytree import AnyArray

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_PIXELS_A_SIDE = 2048
_MOST_TILES = 2**16
_DOWN_AND_UP = ("#1f3b73", "#f2d479")


def configuration(
    spins: ArrayLike, model: Model | None = None, *, layer: int = 0, ax: "Axes | None" = None
) -> "Axes":
    """Draw a colour for each state. A side longer than 2048 is thinned.

    Args:
        spins: one configuration, such as `run.spins[0]`.
        model: gives triangular and honeycomb lattices their true geometry.
        layer: which slice of a three-dimensional lattice, along its first axis.
        ax: where to draw; by default on a new figure.
    """
    values: Any = spins if hasattr(spins, "shape") else np.asarray(spins)
    if model is not None and values.shape != check_model(model).shape:
        raise ValueError(
            f"spins must be one configuration of shape {model.shape}, such as run.spins[0]; "
            f"got {values.shape}"
        )
    if not 1 <= values.ndim <= 3 or not values.size:
        raise ValueError(f"spins must have 1, 2 or 3 axes, none empty; got {values.shape}")
    lattice = getattr(model, "structure", None)
    if isinstance(lattice, UnitCellLattice) and lattice.name != "square":
        return _draw_unit_cells(axes_or_new(ax), np.asarray(values), lattice, model)
    title = ""
    if values.ndim == 3:
        layer = checks.integer("layer", layer, minimum=0, maximum=len(values) - 1)
        values, title = values[layer], f"layer {layer} of {len(values)}"
    image = _thinned(values.reshape(-1, values.shape[-1]))
    colours, ax = _colours(image, model), axes_or_new(ax)
    rows, columns = values.size // values.shape[-1], values.shape[-1]
    ax.imshow(
        image,
        extent=(-0.5, columns - 0.5, rows - 0.5, -0.5),
        aspect="equal" if rows > 1 else "auto",
        interpolation="nearest",
        **colours,
    )
    ax.set(xticks=[], yticks=[], title=title)
    return ax


def _draw_unit_cells(
    ax: "Axes", values: np.ndarray, lattice: UnitCellLattice, model: Model | None
) -> "Axes":
    colours, (across, up) = _colours(values, model), lattice.primitive_vectors()
    if lattice.size <= _MOST_TILES:
        tiles = _tiles(lattice).reshape(lattice.size, -1, 2)
        collection = matplotlib_module("collections").PolyCollection
        ax.add_collection(
            collection(tiles, array=values.ravel(), edgecolors="face", lw=0.2, **colours)
        )
        ax.autoscale_view()
    else:
        # Sites are smaller than pixels, so a sheared image of one sublattice looks the same.
        shear = matplotlib_module("transforms").Affine2D.from_values(*across, *up, 0, 0)
        image, (width, height) = values.reshape(*lattice.cells, -1)[..., 0].T, lattice.cells
        options: Any = colours | {"origin": "lower", "interpolation": "nearest"}
        ax.imshow(
            _thinned(image), extent=(0, width, 0, height), transform=shear + ax.transData, **options
        )
        far = width * across + height * up
        ax.set(xlim=(0, far[0]), ylim=(0, far[1]))
    ax.set_aspect("equal")
    ax.set_axis_off()
    return ax


def _tiles(lattice: UnitCellLattice) -> np.ndarray:
    """Return the corners of the region nearest each site: a hexagon, or a honeycomb's triangle."""
    if lattice.name == "triangular":
        corners = np.exp(1j * np.radians(np.arange(30, 390, 60))) / math.sqrt(3)
    else:
        corners = np.outer([1, -1], np.exp(1j * np.radians([90, 210, 330])))
    return lattice.positions()[..., None, :] + np.stack([corners.real, corners.imag], axis=-1)


def _thinned(image: AnyArray) -> np.ndarray:
    rows, columns = (math.ceil(side / _MOST_PIXELS_A_SIDE) for side in image.shape)
    return np.asarray(image[::rows, ::columns])


def _colours(values: np.ndarray, model: Model | None) -> dict[str, Any]:
    checks.integer_array("spins", values)
    if isinstance(model, Ising) or (model is None and np.isin(values, (-1, 1)).all()):
        two = matplotlib_module("colors").ListedColormap(_DOWN_AND_UP)
        return {"cmap": two, "clim": (-1, 1)}
    states = int(values.max()) + 1 if model is None else model.max_states
    name, shades = ("tab10", 10) if states <= 10 else ("turbo", states)
    return {"cmap": name, "clim": (-0.5, shades - 0.5)}
