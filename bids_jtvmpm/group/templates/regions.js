const plotted = JSON.parse(document.getElementById("region-values").textContent);
const regionChoice = document.getElementById("region-choice");
const mapChoice = document.getElementById("map-choice");

function element(tag, attributes = {}, ...children) {
  const isDrawn = ["svg", "a", "circle", "line", "title"].includes(tag);
  const made = isDrawn ? document.createElementNS("http://www.w3.org/2000/svg", tag)
    : document.createElement(tag);
  for (const [key, value] of Object.entries(attributes)) made.setAttribute(key, value);
  made.append(...children);
  return made;
}

// One strip, with a point for each acquisition. All strips share the axis from low to high.
function strip(name, values, low, high) {
  const place = value => `${100 * (value - low) / (high - low)}%`;
  const sorted = values.filter(value => value !== null).sort((a, b) => a - b);
  const median = (sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2;
  const svg = element("svg", {class: "strip"},
    element("line", {x1: place(median), x2: place(median), y1: 0, y2: 32}));
  values.forEach((value, k) => {
    if (value === null) return;
    const [stem, link] = plotted.acquisitions[k];
    svg.append(element("a", {href: link}, element("circle",
      {cx: place(value), cy: 6 + k * 13 % 21, r: 4}, element("title", {}, `${stem}: ${value}`))));
  });
  return element("div", {class: "spread"}, element("span", {}, name),
    element("span", {}, median.toPrecision(3)), element("small", {}, low.toPrecision(3)), svg,
    element("small", {}, high.toPrecision(3)));
}

function plotRegions() {
  const chosen = [...regionChoice.selectedOptions]
    .map(option => plotted.regions[option.index])
    .map(([name, byMap]) => [name, byMap[mapChoice.value]])
    .filter(([, values]) => values);
  const all = chosen.flatMap(([, values]) => values).filter(value => value !== null);
  const low = all.reduce((a, b) => Math.min(a, b), Infinity);
  const high = all.reduce((a, b) => Math.max(a, b), -Infinity);
  const margin = 0.05 * (high - low || Math.abs(high) || 1);
  document.getElementById("region-plot").replaceChildren(
    ...chosen.map(([name, values]) => strip(name, values, low - margin, high + margin)));
}

regionChoice.addEventListener("change", plotRegions);
mapChoice.addEventListener("change", plotRegions);
plotRegions();
