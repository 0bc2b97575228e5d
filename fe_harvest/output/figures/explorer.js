// Draws the interactive maps of a report from the data that explorer.py put into the page.
"use strict";

const STEPS = 65535;
const SHORE = { color: "#33414a", width: 1 };
const HARBOUR = "#e0218a";
const line = ([x, y], style) => ({ x, y, mode: "lines", line: style, hoverinfo: "skip" });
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

// The values of a map, run on for two pixels over land and closed water. Shapes then cover those, along their true edges.
function spread(rows, field) {
  const closed = bytes(field.closed_pixels ?? "");
  let values = rows.map((row, j) => row.map((value, i) => (closed[i * rows.length + j] ? null : value)));
  for (let pass = 0; pass < 2; pass++) {
    const before = values;
    values = before.map((row, j) =>
      row.map((value, i) => {
        if (value !== null) return value;
        const around = [-1, 0, 1].flatMap((dj) => [-1, 0, 1].map((di) => before[j + dj]?.[i + di]));
        const known = around.filter((each) => each != null);
        return known.length ? known.reduce((sum, each) => sum + each) / known.length : null;
      }),
    );
  }
  return values;
}

// The two traces that show a field's values. The second has the exact ones, and is what the pointer reads.
function tracesOf(field, data, values) {
  const [low, high] = scale(field);
  const colours = { colorscale: field.signed ? "RdBu" : "Viridis", reversescale: field.signed, colorbar: { thickness: 12, outlinewidth: 0 } };
  // A % in a name would start a field of the template.
  const text = (words) => plain(words).replaceAll("%", "&#37;");
  const place = `at x = %{x:.4~g}${field.y.length ? ", y = %{y:.4~g}" : ""} ${text(data.length_unit)}`;
  const hover = (value) => `${text(field.label)}: %{${value}:.4~g}<br>${place}<extra></extra>`;
  const { x, y } = field;
  if (field.kind === "line") return [{}, { x, y: values, mode: "lines", line: { color: "#1f6f9f" }, hovertemplate: hover("y") }];
  if (field.kind === "shore") {
    const marker = { size: 7, color: values, cmin: low, cmax: high, showscale: true, ...colours };
    return [line(data.outline, SHORE), { x, y, mode: "markers", marker, hovertemplate: hover("marker.color") }];
  }
  const map = { type: "heatmap", x, y, zmin: low, zmax: high, ...colours };
  return [
    { ...map, z: spread(values, field), zsmooth: "best", hoverinfo: "skip" },
    { ...map, z: values, opacity: 0, showscale: false, hoverongaps: false, hovertemplate: hover("z") },
  ];
}

// What lies over the values: land, closed water, and the outlines of zones, of the shore and of its named stretches.
function overlaysOf(field, data) {
  const area = (outline, style) => ({ ...line(outline, { width: 0 }), fill: "toself", ...style });
  const hatched = { fillpattern: { shape: "/", size: 6, bgcolor: "#f1f1f1", fgcolor: "#8a949b", fgopacity: 1 } };
  const zones = data.parts.filter((part) => part.is_zone).map((part) => part.outline);
  const stretches = data.parts.filter((part) => !part.is_zone).map((part) => part.outline);
  const dashed = zones.map((outline) => line(outline, { ...SHORE, dash: "3px,2px" }));
  if (field.kind !== "map") return dashed;
  return [
    area(data.land, { fillcolor: "#fff" }),
    ...(field.closed ? [area(field.closed, { ...hatched, name: "closed to this gear", showlegend: true })] : []),
    ...zones.map((outline) => line(outline, { color: "#fff", width: 1 })),
    ...dashed,
    line(data.outline, SHORE),
    ...stretches.map((outline) => line(outline, { color: HARBOUR, width: 3 })),
  ];
}

function layoutOf(field, data) {
  const isLine = field.kind === "line";
  const axis = (label) => ({ title: { text: plain(label), standoff: 6 }, zeroline: false, showgrid: isLine, automargin: true });
  const [low, high] = scale(field);
  const room = 0.05 * (high - low);
  const yaxis = isLine
    ? { ...axis(field.label), range: [low - room, high + room], zeroline: field.signed }
    : { ...axis(data.y_label), scaleanchor: "x" };
  const annotations = data.parts.map(({ name, is_zone, place: [x, y] }) => ({
    text: plain(name),
    x,
    y,
    yshift: is_zone ? 0 : 12,
    showarrow: false,
    bgcolor: "rgba(255, 255, 255, 0.8)",
    font: { size: 11, color: is_zone ? "#1d2a32" : HARBOUR },
  }));
  return {
    xaxis: axis(data.x_label),
    yaxis,
    annotations,
    margin: { l: 50, r: 10, t: 28, b: 45 },
    showlegend: Boolean(field.closed),
    legend: { x: 0, y: 1, yanchor: "bottom", itemclick: false, itemdoubleclick: false },
    hovermode: isLine ? "x" : "closest",
    dragmode: dragMode(),
  };
}

// Unless panning is asked for, dragging must scroll the page on a phone. The buttons zoom.
const dragMode = () => (element("pan").checked ? "pan" : matchMedia("(pointer: coarse)").matches ? false : "zoom");

// The caption is no part of the plot, so a saved picture gets it as a title.
function save(plot, field) {
  const moment = element("moment").textContent;
  const title = { text: plain(field.title + (moment ? `, ${moment}` : "")), font: { size: 15 } };
  const layout = { ...structuredClone(plot.layout), title, margin: { l: 60, r: 10, t: 80, b: 50 } };
  const filename = field.title.replace(/[^\p{L}\p{N}]+/gu, "-").slice(0, 60);
  return Plotly.downloadImage({ data: plot.data, layout }, { format: "png", width: 900, height: 650, filename });
}

// Lets the arrow keys move a cursor over the field's points. Returns a function that reads the value there again.
function cursorOn(plot, field, data, reading, valuesNow) {
  const isMap = field.kind === "map";
  const at = { column: field.x.length >> 1, row: isMap ? field.y.length >> 1 : 0 };
  const short = (number) => String(Number(number.toPrecision(4)));
  const read = () => {
    const value = isMap ? valuesNow()[at.row][at.column] : valuesNow()[at.column];
    const x = field.x[at.column];
    const y = field.kind === "line" ? value : field.y[isMap ? at.row : at.column];
    const place = `x = ${short(x)}${field.kind === "line" ? "" : `, y = ${short(y)}`} ${data.length_unit}`;
    reading.textContent = `${value === null ? "No value" : `${field.label}: ${short(value)}`} at ${place}`;
    Plotly.restyle(plot, { x: [[x]], y: [[y]] }, [plot.data.length - 1]);
  };
  const moves = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, 1], ArrowDown: [0, -1] };
  const within = (index, count) => Math.min(Math.max(index, 0), count - 1);
  plot.addEventListener("keydown", (event) => {
    if (!(event.key in moves)) return;
    event.preventDefault();
    const [across, up] = moves[event.key].map((step) => step * (event.shiftKey ? 10 : 1));
    at.column = within(at.column + across + (isMap ? 0 : up), field.x.length);
    at.row = isMap ? within(at.row + up, field.y.length) : 0;
    read();
  });
  return () => reading.textContent && read();
}

// Adds the field's figure to the page, and returns a function that shows a frame in it.
async function figureOf(field, data, frame) {
  const figure = element("fields").appendChild(document.createElement("figure"));
  figure.appendChild(document.createElement("figcaption")).textContent = field.title;
  const plot = figure.appendChild(document.createElement("div"));
  Object.assign(plot, { className: "plot", tabIndex: 0, role: "application", ariaLabel: `${field.title}. The arrow keys read its values.` });
  const reading = Object.assign(figure.appendChild(document.createElement("output")), { className: "reading", ariaLive: "polite" });
  const valuesAt = reader(field);
  let values = valuesAt(frame);
  const cursor = { x: [], y: [], mode: "markers", marker: { size: 10, color: "#fff", line: { width: 2, color: "#000" } }, hoverinfo: "skip" };
  const traces = [...tracesOf(field, data, values), ...overlaysOf(field, data), cursor].map((trace) => ({ showlegend: false, ...trace }));
  const saving = { name: "save", title: "Save as a picture", icon: Plotly.Icons.camera, click: () => save(plot, field) };
  const modeBarButtons = [["zoomIn2d", "zoomOut2d", "resetScale2d", saving]];
  await Plotly.newPlot(plot, traces, layoutOf(field, data), { responsive: true, displaylogo: false, modeBarButtons });
  element("pan").addEventListener("change", () => Plotly.relayout(plot, { dragmode: dragMode() }));
  const readAgain = cursorOn(plot, field, data, reading, () => values);
  return (shown) => {
    values = valuesAt(shown);
    if (field.kind === "map") Plotly.restyle(plot, { z: [spread(values, field), values] }, [0, 1]);
    else Plotly.restyle(plot, { [field.kind === "line" ? "y" : "marker.color"]: [values] }, [1]);
    readAgain();
  };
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
