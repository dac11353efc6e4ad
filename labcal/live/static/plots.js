// A chip's plots. They hold numbers and labcal's own labels only, since plotly reads markup in text.

const INK = "#333333"; // unlike any stage's colour, which the legend explains
const RED = "#b00020";
const FEW_POINTS = 60; // fewer are drawn as dots too
const ERROR_BARS = 3; // on each line
const ROW_PIXELS = 150;

const serial = new URLSearchParams(location.search).get("serial");
const frame = document.getElementById("plots");
const temperatureFrame = document.getElementById("against-temperature");

let plot = null; // as /api/plot gives it
let added = 0;
let zoom = {}; // since and until, in seconds
let drawn = null; // what the store held, and the zoom, at the last drawing
let busy = false;

const plotlyLoaded = new Promise((loaded) => {
  document.head.append(Object.assign(document.createElement("script"), { src: "plotly.js", onload: loaded }));
});

// Plotly shows a date as it is written, so this keeps it in UTC whatever the browser's zone.
const dates = (seconds) => seconds.map((time) => new Date(1000 * time).toISOString().slice(0, -1));
const seconds = (date) => Date.parse(`${date.replace(" ", "T")}${date.includes(" ") ? "" : "T00:00"}Z`) / 1000;

function line(x, y, yaxis, name, colour) {
  const mode = x.length < FEW_POINTS ? "lines+markers" : "lines";
  return { x, y, yaxis, name, mode, line: { color: colour, width: 1 }, marker: { size: 4, color: colour }, showlegend: false };
}

// Of a stage's DAC errors, the code that has moved most.
function largest(columns) {
  const sizes = columns.map((column) => column.reduce((sum, value) => sum + value ** 2, 0));
  return columns[sizes.indexOf(Math.max(...sizes))];
}

// Which lines are drawn. `drawn_lines` in plots/labels.py has the same rule, and explains it.
function areDrawn(lines, curves) {
  const isClear = (own, index) =>
    own.name === lines[0].name || curves[index].some((value, row) => !(Math.abs(value) <= own.uncertainty[row]));
  const clear = lines.map(isClear);
  const ends = (sign) =>
    lines.flatMap((own, index) => (clear[index] ? curves[index].map((value, row) => value + sign * (own.uncertainty[row] ?? 0)) : []));
  const height = ends(1).reduce((a, b) => Math.max(a, b)) - ends(-1).reduce((a, b) => Math.min(a, b));
  return lines.map((own, index) => clear[index] || own.uncertainty.every((half) => half <= height));
}

// The traces of one plot of the stages.
function stageTraces(lines, x, yaxis) {
  const curves = lines.map((own) => largest(own.columns));
  const visible = areDrawn(lines, curves);
  return lines.map((own, index) => {
    // The first stages matter most, so they lie on top.
    const trace = { ...line(x, curves[index], yaxis, own.name, own.colour), legendgroup: own.name, zorder: -index };
    if (!own.uncertainty.length) return { ...trace, showlegend: true, hovertemplate: "%{y:.2f} LSB" };
    // A few staggered bars.
    const step = Math.ceil(x.length / ERROR_BARS);
    const hasBar = (row) => row % step === Math.floor((step * ((index % 5) + 1)) / 6);
    const array = own.uncertainty.map((half, row) => (hasBar(row) ? half : null));
    const bars = { array, color: own.colour, thickness: 2, width: 0 };
    return { ...trace, visible: visible[index], error_y: bars, customdata: own.uncertainty, hovertemplate: "%{y:.3f} ± %{customdata:.2g}" };
  });
}

function eventMarks() {
  return Object.entries(plot.events).map(([kind, { time, colour }]) => ({
    x: dates(time),
    y: time.map(() => 0),
    name: kind,
    mode: "markers",
    marker: { symbol: "triangle-up", size: 10, color: colour },
    cliponaxis: false,
    hovertemplate: "%{x}",
  }));
}

function limitLine(limit) {
  const label = { text: `limit, ${limit} LSB`, textposition: "start", yanchor: "bottom", font: { color: RED, size: 11 } };
  return { type: "line", xref: "paper", x0: 0, x1: 1, y0: limit, y1: limit, line: { color: RED, width: 1.5 }, label };
}

// Draws rows of plots over one x axis. Each row has a title, and gives its traces for the name of its y axis.
function drawRows(element, rows, xaxis, shapes) {
  const axisOf = (index) => (index ? `y${index + 1}` : "y");
  const traces = rows.flatMap((row, index) => row.traces(axisOf(index)));
  const layout = {
    uirevision: "keep the zoom",
    margin: { l: 55, r: 10, t: 30, b: 40 },
    font: { family: "system-ui, sans-serif" },
    legend: { orientation: "h", x: 0, y: 1.01, yanchor: "bottom", tracegroupgap: 0, traceorder: "normal" },
    xaxis: { ...xaxis, anchor: axisOf(rows.length - 1) },
    shapes,
  };
  rows.forEach((row, index) => {
    const domain = [1 - (index + 0.88) / rows.length, 1 - index / rows.length];
    const axis = { title: { text: row.title, font: { size: 12 } }, domain, fixedrange: true, zeroline: false };
    layout[axisOf(index).replace("y", "yaxis")] = { ...axis, rangemode: row.rangemode, automargin: true };
  });
  element.style.height = `${80 + ROW_PIXELS * rows.length}px`;
  // The usual tool bar offers to send the plot to plotly's own service.
  const tools = [["zoomIn2d", "zoomOut2d", "pan2d", "zoom2d", "autoScale2d"]];
  const settings = { responsive: true, displaylogo: false, modeBarButtons: tools, doubleClick: "autosize" };
  return Plotly.react(element, traces, layout, settings);
}

function stageRows(lines, x) {
  return [...new Set(lines.map((own) => own.plot))].map((title) => ({
    title,
    rangemode: "tozero",
    traces: (yaxis) => stageTraces(lines.filter((own) => own.plot === title), x, yaxis),
  }));
}

async function draw(limit) {
  const series = (name, yaxis) => line(dates(plot[name].time), plot[name].values, yaxis, name, INK);
  const rows = [
    { title: "drift / LSB", rangemode: "tozero", traces: (yaxis) => [series("drift", yaxis), ...eventMarks()] },
    ...(plot.stages ? stageRows(plot.stages.lines, dates(plot.stages.x)) : []),
    { title: "α", traces: (yaxis) => [series("alpha", yaxis)] },
  ];
  if (plot.temperature.values.some((celsius) => celsius !== null)) {
    rows.push({ title: "temperature / °C", traces: (yaxis) => [series("temperature", yaxis)] });
  }
  document.getElementById("notes").textContent = plot.notes.join(" ");
  await drawRows(frame, rows, { type: "date" }, limit ? [limitLine(limit)] : []);

  const means = plot.by_temperature;
  temperatureFrame.parentElement.hidden = !(means?.x.length && means.lines.length);
  if (temperatureFrame.parentElement.hidden) return;
  const text = `temperature / °C (ageing ${means.without_ageing ? "subtracted" : "included"})`;
  await drawRows(temperatureFrame, stageRows(means.lines, means.x), { title: { text } }, []);
}

const lineNames = (stages) => String(stages?.lines.map((own) => [own.plot, own.name]));

function add(rows) {
  for (const name of ["drift", "alpha", "temperature"]) {
    plot[name] = { time: plot[name].time.concat(rows[name].time), values: plot[name].values.concat(rows[name].values) };
  }
  if (rows.stages) {
    const lines = plot.stages.lines.map((own, index) => {
      const more = rows.stages.lines[index];
      const columns = own.columns.map((column, code) => column.concat(more.columns[code]));
      return { ...own, columns, uncertainty: own.uncertainty.concat(more.uncertainty) };
    });
    plot.stages = { x: plot.stages.x.concat(rows.stages.x), lines };
  }
  Object.assign(plot, { updates: rows.updates, events: rows.events });
  added += rows.drift.time.length;
}

async function load(onlyNewRows) {
  const known = onlyNewRows ? { run: plot.run, updates: plot.updates } : {};
  const first = plot === null ? { sketch: 1 } : {};
  const response = await fetch(`api/plot?${new URLSearchParams({ serial, ...zoom, ...known, ...first })}`);
  const answer = await response.json();
  if (!response.ok) throw new Error(answer.message);
  if (answer.whole) {
    [plot, added] = [answer.whole, 0];
  } else if (!answer.added.stages || lineNames(answer.added.stages) === lineNames(plot.stages)) {
    add(answer.added);
  } else {
    await load(false);
  }
}

function zoomed() {
  const axis = frame.layout.xaxis;
  zoom = axis.autorange ? {} : { since: seconds(axis.range[0]), until: seconds(axis.range[1]) };
  update();
}

async function update() {
  const { runs, stored, limit } = document.getElementById("answer").dataset;
  const wanted = { stored, view: JSON.stringify([runs, zoom]) };
  if (busy || (wanted.stored === drawn?.stored && wanted.view === drawn.view)) return;
  busy = true;
  try {
    // Once the plots have grown by a good part, the whole is fetched, thinned and fitted again.
    await load(wanted.view === drawn?.view && added < plot.drift.time.length / 3);
    await plotlyLoaded;
    await draw(Number(limit));
    if (drawn === null) frame.on("plotly_relayout", zoomed);
    drawn = plot.sketch ? {} : wanted; // a sketch is replaced at the next refresh
  } catch (error) {
    document.getElementById("notes").textContent = `The plots are out of date. ${error.message}`;
  } finally {
    busy = false;
  }
}

document.addEventListener("refreshed", update);
update();
