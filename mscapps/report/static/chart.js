// A small line chart in SVG.

import { make, rounded, roundLength } from "./common.js";

const WIDTH = 1000;
const HEIGHT = 100;

function shape(tag, attributes) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  return element;
}

/**
 * Draw `values`, which lie `step` apart from `start` and within `range`, with a gap at each NaN.
 * `spans` are shaded behind them, each as [start, length, colour]. Without a `unit`, the axis has no numbers.
 */
export function lineChart(title, { values, start, step, range: [low, high], spans = [], unit = null }) {
  const end = start + step * Math.max(values.length - 1, 1);
  const across = (at) => (WIDTH * (at - start)) / (end - start);
  const svg = shape("svg", {
    viewBox: `0 0 ${WIDTH} ${HEIGHT}`,
    preserveAspectRatio: "none",
    role: "img",
    "aria-label": title,
  });
  for (const [from, length, fill] of spans) {
    svg.append(
      shape("rect", { x: across(from), width: Math.max(across(start + length), 1.5), height: HEIGHT, fill }),
    );
  }
  const moves = Array.from(values, (value, place) => {
    if (Number.isNaN(value)) return "";
    const down = 3 + ((HEIGHT - 6) * (high - value)) / (high - low || 1);
    return `${Number.isFinite(values[place - 1]) ? "L" : "M"}${across(start + place * step).toFixed(1)},${down.toFixed(1)}`;
  });
  svg.append(shape("path", { d: moves.join("") }));
  const chart = make("div.chart", {}, make("h3", {}, title), svg);
  if (unit) {
    const gap = roundLength((end - start) / 3);
    const ticks = make("div.ticks");
    for (let tick = Math.ceil(start / gap); tick * gap <= start + 0.97 * (end - start); tick++) {
      ticks.append(
        make("span", { style: `left: ${(100 * across(tick * gap)) / WIDTH}%` }, rounded(tick * gap + 0)),
      );
    }
    chart.append(ticks, make("div.unit", {}, unit));
  }
  return chart;
}
