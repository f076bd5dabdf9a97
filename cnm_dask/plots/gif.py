"""Stacks of fields drawn frame by frame into a GIF."""

import base64
import io
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
import xarray as xr

from cnm_dask.plots import _style as style
from cnm_dask.plots._style import Axes
from cnm_dask.plots.painting import axis_of, colour_scale, map_positions, paint
from cnm_dask.plots.saving import require_target, write_whole
from cnm_dask.runtime.paths import PathLike, locate_locally

# Shorter frames look smoother, and leave less time to follow a structure.
_FRAME_MILLISECONDS = 120
# The share of values at each end that the colours leave out, or one spike would pale the rest.
_OUTLIERS = 0.0005
# In inches. The panels shrink once the figure would be wider than a report's page.
_PANEL_WIDTH = 4.6
_LABELS_WIDTH = 1.2
_WIDEST_FIGURE = 11.2
_HEIGHT = 3.8
_MARGIN = 0.05


@dataclass(frozen=True, repr=False)
class Animation:
    """A GIF, which a notebook shows."""

    gif: bytes
    frames: int

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write it to `path`, which ends in .gif. An existing file needs `overwrite`."""
        target = locate_locally(path, "An animation")
        require_target(target, "an animation", (".gif",), overwrite)
        write_whole(target, self.gif)

    def _repr_html_(self) -> str:
        source = base64.b64encode(self.gif).decode()
        return f'<img alt="Fields in motion" src="data:image/gif;base64,{source}">'

    def __repr__(self) -> str:
        return f"<Animation of {self.frames} frames>"


def render(
    panels: Mapping[str, xr.DataArray], stamps: Sequence[Sequence[str]], text: str
) -> Animation:
    """Draw the panels side by side, each a stack of fields under its title.

    `stamps` has each panel's times as text, and `text` names the values.
    """
    from PIL import Image

    pictures = (Image.fromarray(pixels).convert("RGB") for pixels in _frames(panels, stamps, text))
    # The first frame has the colour bar, and so every colour. One palette for all does not flicker.
    opening = next(pictures)
    palette = opening.quantize()
    frames = [
        picture.quantize(palette=palette, dither=Image.Dither.NONE)
        for picture in chain([opening], pictures)
    ]
    # Pillow rounds colours as it looks them up, which would turn the background grey.
    colours = np.reshape(palette.getpalette() or [], (-1, 3))
    background = np.asarray(frames[0])[0, 0]
    colours[background] = 255
    for frame in frames:
        frame.putpalette(colours.ravel().tolist())

    gif = io.BytesIO()
    frames[0].save(
        gif,
        "GIF",
        save_all=True,
        append_images=frames[1:],
        optimize=False,
        duration=_FRAME_MILLISECONDS,
        loop=0,
    )
    return Animation(gif.getvalue(), len(stamps[0]))


def _frames(
    panels: Mapping[str, xr.DataArray], stamps: Sequence[Sequence[str]], text: str
) -> Iterator[np.ndarray]:
    """The pixels of each frame. Axes and labels are drawn once, which is most of the work."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    width = min(_WIDEST_FIGURE, _LABELS_WIDTH + _PANEL_WIDTH * len(panels))
    figure = Figure(figsize=(width, _HEIGHT), dpi=100, layout="compressed")
    canvas = FigureCanvasAgg(figure)
    stacks = list(panels.values())
    axes = list(figure.subplots(1, len(panels), sharex=True, sharey=True, squeeze=False)[0])
    is_line = map_positions(stacks[0][0]) is None
    artists = _draw_lines(axes, stacks, text) if is_line else _draw_maps(axes, stacks, text)
    for ax, title, times in zip(axes, panels, stamps, strict=True):
        ax.set_title(f"{title}\n{times[0]}", fontsize="medium")
        ax.label_outer()
    figure.draw_without_rendering()
    figure.set_layout_engine("none")
    crop = _part_in_use(figure)

    # The background is the figure without what changes from frame to frame.
    for ax, artist in zip(axes, artists, strict=True):
        artist.set_visible(False)
        ax.title.set_text("")
    canvas.draw()
    background = canvas.copy_from_bbox(figure.bbox)

    for frame in range(len(stamps[0])):
        canvas.restore_region(background)
        for ax, artist, title, times in zip(axes, artists, panels, stamps, strict=True):
            values = panels[title].values[frame]
            if is_line:
                artist.set_ydata(values)
            else:
                artist.set_array(np.ma.masked_invalid(values).reshape(artist.get_array().shape))
            artist.set_visible(True)
            ax.title.set_text(f"{title}\n{times[frame]}")
            for changed in (artist, ax.title, *ax.spines.values()):
                ax.draw_artist(changed)
        yield np.asarray(canvas.buffer_rgba())[crop]


def _part_in_use(figure: Any) -> tuple[slice, slice]:
    """The rows and columns of pixels. Maps that are drawn to scale leave a margin."""
    box = figure.get_tightbbox().padded(_MARGIN)
    height = figure.get_figheight()
    edges = np.array([height - box.y1, height - box.y0, box.x0, box.x1]).clip(min=0)
    top, bottom, left, right = (edges * figure.dpi).round().astype(int)
    return slice(top, bottom), slice(left, right)


def _draw_lines(axes: list[Axes], stacks: list[xr.DataArray], text: str) -> list[Any]:
    """Draw the first frame on axes that hold all frames, and return each panel's line."""
    x = axis_of(stacks[0], stacks[0].dims[1])
    artists = []
    for ax, stack in zip(axes, stacks, strict=True):
        is_record = ax is axes[0] and len(axes) > 1
        artists += ax.plot(x, stack[0], color=style.RECORD if is_record else style.MODEL, lw=1.3)
        ax.update_datalim([(x.values[0], limit) for limit in (stack.min(), stack.max())])
        ax.set(xlabel=style.label_of(x), ylabel=text)
    return artists


def _draw_maps(axes: list[Axes], stacks: list[xr.DataArray], text: str) -> list[Any]:
    """Draw the first frame in colours that suit all frames, and return each panel's map."""
    values = np.concatenate([stack.values.ravel() for stack in stacks])
    values = values[np.isfinite(values)]
    limits = np.quantile(values, [_OUTLIERS, 1 - _OUTLIERS]) if values.size else (0, 1)
    positions = map_positions(stacks[0][0])
    assert positions
    x, y = positions
    artists = []
    for ax, stack in zip(axes, stacks, strict=True):
        artists.append(paint(ax, x, y, stack[0], **colour_scale(*limits)))
        ax.set(xlabel=style.label_of(x), ylabel=style.label_of(y))
    axes[0].figure.colorbar(artists[0], ax=axes, label=text)
    return artists
