"""Draws docs/speed.svg from the speed table in docs/benchmarks.md."""

import re
from pathlib import Path

import matplotlib.pyplot as plt

DOCS = Path(__file__).resolve().parents[2] / "docs"
TIME = r"[\d.,]+ [mµ]?s"
ROW = re.compile(
    rf"^\| (.+?) \| {TIME} \| (.+?) \| {TIME} \| \*\*([\d.]+)x\*\* \|.* (\w+) \|$", re.M
)


def main() -> None:
    rows = ROW.findall((DOCS / "benchmarks.md").read_text())[::-1]
    labels = [f"{task} vs {peer} ({machine})".replace("`", "") for task, peer, _, machine in rows]
    ratios = [ratio for _, _, ratio, _ in rows]
    plt.rcParams |= {"svg.fonttype": "none", "svg.hashsalt": "torchls", "font.size": 9}
    figure, axes = plt.subplots(figsize=(9, 0.8 + 0.28 * len(rows)), layout="constrained")
    bars = axes.barh(labels, [float(ratio) - 1 for ratio in ratios], left=1, color="#3b6ea5")
    axes.bar_label(bars, [f"{ratio}x" for ratio in ratios], padding=3)
    axes.set(xscale="log", xlabel="The peer's time over torchls's, on two CPU threads")
    axes.margins(x=0.1, y=0.01)
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(DOCS / "speed.svg", metadata={"Date": None, "Creator": None})


if __name__ == "__main__":
    main()
