import numpy as np
from matplotlib.figure import Figure

from ..helpers import tensor


def axes(count=1):
    return Figure().subplots(1, count)


def curve(ax, label):
    return tensor(np.array(next(line for line in ax.lines if line.get_label().startswith(label)).get_xydata()))


def collection(ax, label):
    return next(item for item in ax.collections if item.get_label() == label)


def dots(ax, label):
    return np.array(collection(ax, label).get_offsets())


def texts(labels):
    return [label.get_text() for label in labels]
