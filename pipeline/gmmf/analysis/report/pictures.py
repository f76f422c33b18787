"""Embedding matplotlib's figures in a page."""

import base64
import io
import warnings

from matplotlib.backends.backend_agg import FigureCanvasAgg

from gmmf.analysis.plots.drawing import Figure


def png_data_url(figure: Figure) -> str:
    """Render a figure as a `data:` URL of a PNG, whose size, unlike an SVG's, does not grow with the rows."""
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        # A name may be in a script that the font lacks, or too long to fit. The page's text has it in full.
        warnings.filterwarnings("ignore", "Glyph .* missing|constrained_layout not applied")
        # `savefig` would draw the figure twice, the first time only to lay it out.
        FigureCanvasAgg(figure).print_png(buffer, metadata={"Software": None})
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()
