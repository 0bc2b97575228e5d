// Draws the interactive maps of a report from the data that explorer.py put into the page.
"use strict";

const STEPS = 65535;
const element = (id) => document.getElementById(id);
const bytes = (base64) => Uint8Array.from(atob(base64), (letter) => letter.charCodeAt(0));
// Plotly reads tags in its labels, and users' names must stay text.
const plain = (text) => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");

async function loadPlotly() {
  const packed = new Blob([bytes(element("plotly").textContent)]).stream();
  const script = document.createElement("script");
  script.textContent = await new Response(packed.pipeThrough(new DecompressionStream("gzip"))).text();
  document.head.append(script);
}

// A function from a frame to the field's values: null outside the water, and in rows for a map.
function reader(field) {
  const wet = bytes(field.wet);
  const steps = new DataView(bytes(field.steps).buffer);
  const count = wet.reduce((sum, isWet) => sum + isWet, 0);
  const step = (field.high - field.low) / STEPS;
  return (frame) => {
    let next = frame * count;
    const values = Array.from(wet, (isWet) => (isWet ? field.low + step * steps.getUint16(2 * next++, true) : null));
    if (field.kind !== "map") return values;
    return field.y.map((_, row) => field.x.map((_, column) => values[column * field.y.length + row]));
  };
}

// One for all frames. It is never so narrow that rounding looks like a pattern.
function scale(field) {
  const size = Math.max(Math.abs(field.low), Math.abs(field.high), 1e-9);
  if (field.signed && field.kind !== "line") return [-size, size];
  const margin = Math.max(0, 1e-3 * size - (field.high - field.low));
  return [field.low - margin, field.high + margin];
}

// The field's trace without its values, and the attribute that takes them.
function traceOf(field) {
  const [low, high] = scale(field);
  const colours = { colorscale: field.signed ? "RdBu" : "Viridis", reversescale: field.signed, colorbar: { thickness: 12, outlinewidth: 0 } };
  const hover = (value) => `%{${value}:.4~g}<br>at x = %{x:.4~g}${field.y.length ? ", y = %{y:.4~g}" : ""}<extra></extra>`;
  const { x, y } = field;
  if (field.kind === "line") return [{ x, mode: "lines", line: { color: "#1f6f9f" }, hovertemplate: hover("y") }, "y"];
  if (field.kind === "map") {
    return [{ type: "heatmap", x, y, zmin: low, zmax: high, ...colours, hoverongaps: false, hovertemplate: hover("z") }, "z"];
  }
  const marker = { size: 7, cmin: low, cmax: high, showscale: true, ...colours };
  return [{ x, y, mode: "markers", marker, hovertemplate: hover("marker.color") }, "marker.color"];
}

function layoutOf(field, data) {
  const axis = (label) => ({ title: { text: plain(label), standoff: 6 }, zeroline: false, automargin: true });
  const [low, high] = scale(field);
  const room = 0.05 * (high - low);
  const yaxis =
    field.kind === "line"
      ? { ...axis(field.label), range: [low - room, high + room], zeroline: field.signed }
      : { ...axis(data.y_label), scaleanchor: "x" };
  return {
    xaxis: axis(data.x_label),
    yaxis,
    margin: { l: 50, r: 10, t: 28, b: 45 },
    showlegend: false,
    hovermode: field.kind === "line" ? "x" : "closest",
    // Dragging must scroll the page on a phone. The buttons zoom.
    dragmode: matchMedia("(pointer: coarse)").matches ? false : "zoom",
  };
}

// Adds the field's figure to the page, and returns a function that shows a frame in it.
async function figureOf(field, data, frame) {
  const figure = element("fields").appendChild(document.createElement("figure"));
  figure.appendChild(document.createElement("figcaption")).textContent = field.title;
  const plot = figure.appendChild(document.createElement("div"));
  plot.className = "plot";
  const [trace, attribute] = traceOf(field);
  const valuesAt = reader(field);
  if (field.kind === "shore") trace.marker.color = valuesAt(frame);
  else trace[attribute] = valuesAt(frame);
  const [x, y] = data.outline;
  const shore = { x, y, mode: "lines", line: { color: "#33414a", width: 1 }, hoverinfo: "skip" };
  const modeBarButtons = [["zoomIn2d", "zoomOut2d", "pan2d", "resetScale2d", "toImage"]];
  await Plotly.newPlot(plot, [shore, trace], layoutOf(field, data), { responsive: true, displaylogo: false, modeBarButtons });
  return (shown) => Plotly.restyle(plot, { [attribute]: [valuesAt(shown)] }, [1]);
}

async function explore() {
  await loadPlotly();
  const data = JSON.parse(element("explorer-data").textContent);
  const slider = element("frame");
  element("explorer").hidden = false;
  const updates = [];
  for (const field of data.fields) updates.push(await figureOf(field, data, slider.valueAsNumber));
  slider.addEventListener("input", () => {
    element("moment").textContent = data.captions[slider.valueAsNumber];
    for (const update of updates) update(slider.valueAsNumber);
  });
  element("explorer").dataset.ready = "true";
}

explore();
