// Draws a report's charts. plotly.js and the charts' data are packed into the page by page.py.
"use strict";

const CONFIG = {
  responsive: true,
  displaylogo: false,
  displayModeBar: true,
  showTips: false,
  doubleClick: "autosize",
  modeBarButtons: [["zoom2d", "pan2d", "zoomIn2d", "zoomOut2d", "autoScale2d"]],
};
// Under a finger, dragging scrolls the page until a button above the chart says otherwise.
const DRAG = matchMedia("(pointer: coarse)").matches ? false : "zoom";
const hidden = new Set();

async function unpack(id) {
  const bytes = Uint8Array.from(atob(document.getElementById(id).textContent), (c) => c.charCodeAt(0));
  return new Response(new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip"))).text();
}

function draw(element, chart, more = []) {
  const traces = [...chart.data, ...more].map((t) => ({ x: chart.x, visible: !hidden.has(t.meta), ...t }));
  return Plotly.newPlot(element, traces, { dragmode: DRAG, ...structuredClone(chart.layout) }, CONFIG);
}

// Each labelled point gets the nearest free place, and a line to it. One without room has only its hover.
function placeLabels(element) {
  const { xaxis, yaxis } = element._fullLayout;
  const points = element.data
    .filter((trace) => trace.visible && trace.labels)
    .flatMap((trace) => trace.labels.map((text, i) => ({ text, x: trace.x[i], y: trace.y[i], trace })))
    .map((point) => ({ ...point, left: xaxis.d2p(point.x), top: yaxis.d2p(point.y) }))
    .filter((p) => p.text && p.left >= 0 && p.left <= xaxis._length && p.top >= 0 && p.top <= yaxis._length);
  const taken = points.map((p) => ({ left: p.left, top: p.top, width: 10, height: 10 }));
  const isFree = (box) =>
    Math.abs(2 * box.left - xaxis._length) + box.width <= xaxis._length &&
    Math.abs(2 * box.top - yaxis._length) + box.height <= yaxis._length &&
    taken.every(
      (other) =>
        2 * Math.abs(box.left - other.left) >= box.width + other.width ||
        2 * Math.abs(box.top - other.top) >= box.height + other.height,
    );
  const annotations = points.flatMap(({ text, x, y, left, top, trace }) => {
    const [width, height] = [7 * text.length + 6, 18];
    for (let reach = 8; reach < 240; reach += 12) {
      for (let turn = 0; turn < 16; turn++) {
        const ax = (reach + width / 2) * Math.cos((turn * Math.PI) / 8);
        const ay = (reach + height / 2) * Math.sin((turn * Math.PI) / 8);
        const box = { left: left + ax, top: top + ay, width, height };
        if (isFree(box)) {
          taken.push(box);
          const color = trace.marker.color;
          const pointer = { ax, ay, arrowcolor: color, arrowhead: 0, arrowwidth: 0.7 };
          return { text, x, y, font: { color }, bgcolor: "#ffffffd0", ...pointer };
        }
      }
    }
    return [];
  });
  // Labels must not move the axes, or their places would be wrong again.
  const ranges = { "xaxis.range": [...xaxis.range], "yaxis.range": [...yaxis.range] };
  return Plotly.relayout(element, { annotations, ...ranges });
}

// On parallel axes, each box keeps those of the remaining lines that have a point in it.
function brush(element, box) {
  const inside = new Set(box?.points.map((point) => point.curveNumber));
  const isKept = (trace, index) => !box || (inside.has(index) && (trace.opacity ?? 1) === 1);
  const opacity = element.data.map((trace, index) => (isKept(trace, index) ? 1 : 0.08));
  return Plotly.restyle(element, { opacity, selectedpoints: null });
}

async function drawChart(element, chart) {
  await draw(element, chart);
  if (chart.layout.dragmode === "select") {
    Plotly.relayout(element, { dragmode: DRAG && "select" });
    element.on("plotly_selected", (box) => box?.range && brush(element, box));
    element.on("plotly_deselect", () => brush(element));
  }
  if (chart.data.some((trace) => trace.labels)) {
    element.on("plotly_relayout", (change) => "annotations" in change || placeLabels(element));
    await placeLabels(element);
  }
}

function switchPolicy(name, isOn) {
  hidden[isOn ? "delete" : "add"](name);
  for (const box of document.querySelectorAll(".switches input")) box.checked = !hidden.has(box.value);
  for (const element of document.querySelectorAll(".switches + .js-plotly-plot")) {
    const visible = element.data.map((trace) => !hidden.has(trace.meta));
    const refit = { annotations: [], "xaxis.autorange": true, "yaxis.autorange": true };
    if (element.data.some((trace) => trace.labels)) {
      Plotly.update(element, { visible }, refit).then(placeLabels);
    } else {
      Plotly.restyle(element, { visible });
    }
  }
}

function fillTable(table, rows) {
  table.replaceChildren();
  rows.forEach((cells, index) => {
    const row = table.insertRow();
    for (const cell of cells) row.appendChild(document.createElement(index ? "td" : "th")).textContent = cell;
  });
}

function drawContrasts(element, chart, { policies, first, axes, lines, pairs }) {
  const figure = element.closest("figure");
  const [one, other, episode] = figure.querySelectorAll("select");
  const pair = () => [+one.value, +other.value].sort((a, b) => a - b);

  function showEpisode() {
    const chosen = pairs[pair()][episode.selectedIndex];
    figure.querySelector(".cause").textContent = chosen.cause;
    fillTable(figure.querySelector("table"), chosen.table);
    const traces = pair().flatMap((policy) => {
      const { name, line } = policies[policy];
      return lines[[policy, chosen.episode]].map((y, panel) => ({ y, name, line, mode: "lines", ...axes[panel] }));
    });
    // The first panel has the inflow, which is the same for both.
    const inflow = { ...traces[0], name: "inflow", line: { color: "#22303c", width: 1.4 } };
    return draw(element, chart, [inflow, ...traces.filter((trace) => trace.yaxis !== "y")]);
  }

  function showPair(changed) {
    const kept = changed === one ? other : one;
    if (one.value === other.value) kept.selectedIndex = changed.selectedIndex ? 0 : 1;
    for (const select of [one, other]) select.style.borderLeftColor = policies[select.value].line.color;
    episode.replaceChildren(...pairs[pair()].map(({ label }) => new Option(label)));
    return showEpisode();
  }

  [one, other].forEach((select, side) => {
    select.replaceChildren(...policies.map(({ label }, index) => new Option(label, index)));
    select.value = first[side];
    select.onchange = () => showPair(select);
  });
  episode.onchange = showEpisode;
  return showPair(one);
}

async function main() {
  const [library, data] = await Promise.all([unpack("plotly"), unpack("charts")]);
  document.head.appendChild(document.createElement("script")).textContent = library;
  for (const box of document.querySelectorAll(".switches input")) {
    if (!box.checked) hidden.add(box.value);
    box.onchange = () => switchPolicy(box.value, box.checked);
  }
  const elements = document.querySelectorAll(".chart");
  for (const [index, { chart, contrasts }] of JSON.parse(data).entries()) {
    const element = elements[index];
    element.replaceChildren();
    await (contrasts ? drawContrasts(element, chart, contrasts) : drawChart(element, chart));
  }
  document.body.dataset.drawn = "true";
}

main();
