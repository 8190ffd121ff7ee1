"""Draw the README's picture from the default job: python docs/demo.py DIR docs/demo.png"""

import sys
from pathlib import Path

from matplotlib.figure import Figure

from parsmenkf.formats.history import read_history
from parsmenkf.report.canvas import png, styled
from parsmenkf.report.cycles import draw_errors, draw_fields

history = read_history(Path(sys.argv[1]))
with styled():
    figure = Figure((9, 5.3), layout="constrained")
    figure.get_layout_engine().set(h_pad=0.1)
    above, below = figure.subfigures(2, 1, height_ratios=[5, 4])
    draw_fields(above.subplots(1, 3, sharey=True), history.snapshots, "right")
    axes = below.subplots()
    draw_errors(axes, history)
    axes.set_ylabel("error in stream function")
    Path(sys.argv[2]).write_bytes(png(figure))
