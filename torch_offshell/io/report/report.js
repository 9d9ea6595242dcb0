// Draws report.html from what payload.py put in it. Users' text reaches the page only through
// textContent, never through Plotly, which would read it as markup.
"use strict";

const $ = (id) => document.getElementById(id);
const data = JSON.parse($("data").textContent, (_, value) => {
  if (typeof value?.base64 !== "string") return value;
  const text = atob(value.base64), bytes = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) bytes[i] = text.charCodeAt(i);
  return new Float64Array(bytes.buffer);
});

const VIRIDIS = [[68, 1, 84], [59, 82, 139], [33, 145, 140], [94, 201, 98], [230, 215, 30]];
const PALETTE = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999"];
const STATUSES = { finished: "#009E73", running: "#BBBBBB", collapsed: "#0072B2", unsolved: "#E69F00", unstable: "#D55E00" };
const SHADES = 24;
const CONFIG = { displaylogo: false, responsive: true, toImageButtonOptions: { format: "svg" } };

const range = (count) => Array.from({ length: count }, (_, i) => i);
const distinct = (values) => [...new Set(values)];
const ascending = (values) => distinct(values).sort((a, b) => a - b);
const short = (x) => (Number.isFinite(x) ? String(Number(x.toPrecision(5))) : "none");
const rowOf = (array, member) => array.subarray((member * array.length) / data.count, ((member + 1) * array.length) / data.count);
const everyone = range(data.count);
const parameters = Object.keys(data.parameters);
const isUntrusted = (member) => data.trusted[member] < rowOf(data.t, member).at(-1);
let selected = new Set();

function viridis(share) {
  const at = share * (VIRIDIS.length - 1), low = Math.min(Math.floor(at), VIRIDIS.length - 2);
  return `rgb(${VIRIDIS[low].map((c, i) => Math.round(c + (at - low) * (VIRIDIS[low + 1][i] - c)))})`;
}
const SCALE = range(5).map((i) => [i / 4, viridis(i / 4)]);

function layout(x, y, more = {}) {
  const axis = ({ title, ...rest }) => ({ title: { text: title }, exponentformat: "power", zeroline: false, automargin: true, ...rest });
  const legend = { orientation: "h", y: 1.02, yanchor: "bottom" };
  return { xaxis: axis(x), yaxis: axis(y), margin: { t: 30, r: 10, b: 45, l: 60 }, hovermode: "closest", legend, ...more };
}

function offer(id, names, preferred, labels = names) {
  $(id).replaceChildren(...names.map((name, i) => new Option(labels[i], name)));
  if (names.includes(preferred)) $(id).value = preferred;
  $(id).parentElement.hidden = names.length < 2;
}

function describe(member) {
  const values = parameters.map((name) => `${name} = ${short(data.parameters[name][member])}`);
  const texts = Object.entries(data.texts).filter(([name, column]) => name !== "reason" && column[member]);
  const caveat = isUntrusted(member) ? [`trusted until t = ${short(data.trusted[member])}`] : [];
  return [`member ${member}`, ...values, ...texts.map(([name, column]) => `${name}: ${column[member]}`), ...caveat].join("\n");
}

// Sorts members into a few groups of one colour, since a trace for each would be slow.
function colouring(members) {
  const by = $("colour").value, groups = new Map();
  const add = (key, colour, name, member) => (groups.get(key) ?? groups.set(key, { colour, name, members: [] }).get(key)).members.push(member);
  const column = data.texts[by] ?? data.parameters[by] ?? everyone;
  const levels = data.texts[by] ? distinct(column) : ascending(column);
  const [low, high] = [levels[0], levels.at(-1)];
  const isListed = data.texts[by] || levels.length <= PALETTE.length;
  for (const member of members) {
    const level = isListed ? levels.indexOf(column[member]) : Math.round(((SHADES - 1) * (column[member] - low)) / (high - low));
    const name = data.texts[by] ? column[member] : `${by} = ${short(column[member])}`;
    const colour = !isListed ? viridis(level / (SHADES - 1)) : (by === "status" && STATUSES[name]) || PALETTE[level % PALETTE.length];
    add(level, colour, isListed && name, member);
  }
  const marker = { color: [low, high], colorscale: SCALE, showscale: true, colorbar: { exponentformat: "power", title: { text: by }, thickness: 12 } };
  const key = isListed ? [] : [{ x: [null, null], y: [null, null], mode: "markers", marker, showlegend: false, hoverinfo: "skip" }];
  return { groups: [...groups].sort(([a], [b]) => a - b).map(([, group]) => group), key };
}

function lines(members, xOf, yOf, keep, style) {
  const trace = { x: [], y: [], customdata: [], mode: "lines", hoverinfo: "none", showlegend: false, ...style };
  const push = (x, y, member) => (trace.x.push(x), trace.y.push(y), trace.customdata.push(member));
  for (const member of members) {
    const xs = xOf(member);
    yOf(member).forEach((y, i) => keep(member, xs, i) && push(xs[i], Number.isFinite(y) ? y : null, member));
    push(null, null, member);
  }
  return trace;
}

const shown = () => (selected.size ? [...selected] : everyone);
const widthFor = (members) => (members.length > 200 ? 0.7 : members.length > 12 ? 1.4 : 2.2);

function drawCurves() {
  const name = $("observable").value, members = shown(), { groups, key } = colouring(members);
  const times = (member) => rowOf(data.t, member), values = (member) => rowOf(data.curves[name].values, member);
  const isLate = (member, t) => t > data.trusted[member];
  const mode = times(0).length > 1 ? "lines" : "markers";
  const traces = groups.flatMap(({ colour, name: label, members: group }) => {
    const line = { color: colour, width: widthFor(members) };
    return [
      lines(group, times, values, (m, t, i) => !isLate(m, t[i]), { mode, line, name: label || "", showlegend: Boolean(label) }),
      lines(group.filter(isUntrusted), times, values, (m, t, i) => isLate(m, t[i + 1] ?? t[i]), { line, opacity: 0.3 }),
    ];
  });
  const lastTrusted = (m, t, i) => !isLate(m, t[i]) && isLate(m, t[i + 1]);
  const cross = { symbol: "x-thin", size: 7, line: { width: 1.5, color: "black" } };
  traces.push(lines(members.filter(isUntrusted), times, values, lastTrusted, { mode: "markers", marker: cross }));
  const corrected = members.filter((member) => data.texts.method[member] !== "free");
  if (data.laws[name] && corrected.length && corrected.length <= 12) {
    const style = { line: { color: "black", width: 1, dash: "dot" }, name: "the law", showlegend: true, hoverinfo: "skip" };
    const law = (member) => rowOf(data.laws[name], member).map((y, i) => (y > 1e-3 * values(member)[i] ? y : NaN));
    traces.push(lines(corrected, times, law, () => true, style));
  }
  traces.push(errorBars(name, members, (row) => data.bars.t[row]));
  const type = $("logarithmic").checked ? "log" : "linear";
  return Plotly.react("curves", [...traces, ...key], layout({ title: "time" }, { title: name, type }), CONFIG);
}

function errorBars(name, members, xOf) {
  const wanted = new Set(members), bars = data.bars;
  const rows = range(bars?.member.length ?? 0).filter((row) => bars.observable[row] === name && wanted.has(bars.member[row]));
  const column = (values) => rows.map((row) => values[row]);
  return {
    x: rows.map(xOf), y: column(bars?.value), customdata: column(bars?.member), mode: "markers", hoverinfo: "none", showlegend: false,
    marker: { color: "black", size: 3 }, error_y: { array: column(bars?.error), color: "black", thickness: 1 },
  };
}

// Each point of the map with the members on it, and their mean or their worst status.
function mapCells(name, xs, ys, members) {
  const cells = new Map(), statuses = Object.keys(STATUSES);
  for (const member of members) {
    const key = ys ? `${xs[member]} ${ys[member]}` : member;
    (cells.get(key) ?? cells.set(key, { x: xs[member], y: ys?.[member], members: [] }).get(key)).members.push(member);
  }
  return [...cells.values()].map((cell) => {
    if (name === "status") return { ...cell, value: Math.max(...cell.members.map((m) => statuses.indexOf(data.texts.status[m]))) };
    const values = cell.members.map((member) => data.results[name].values[member]).filter(Number.isFinite);
    return { ...cell, value: values.reduce((a, b) => a + b, 0) / values.length };
  });
}

function drawMap() {
  const [name, across, method] = ["result", "across", "method"].map((id) => $(id).value);
  const up = $("up").value === across ? "" : $("up").value;
  const members = everyone.filter((member) => data.texts.method[member] === method);
  const cells = mapCells(name, data.parameters[across], data.parameters[up], members);
  const isLog = data.results[name]?.log, scaled = ({ value }) => (isLog ? (value > 0 ? Math.log10(value) : null) : value);
  const [xs, ys] = ["x", "y"].map((axis) => ascending(cells.map((cell) => cell[axis])));
  const isGrid = up && xs.length * ys.length === cells.length;
  // A grid's values are spaced evenly, since sweeps often span decades.
  const xOf = (cell) => (isGrid ? xs.indexOf(cell.x) : cell.x), yOf = (cell) => (!up ? cell.value : isGrid ? ys.indexOf(cell.y) : cell.y);
  const ticks = (values) => {
    const tickvals = range(values.length).filter((i) => i % Math.ceil(values.length / 8) === 0);
    return isGrid ? { tickvals, ticktext: tickvals.map((i) => short(values[i])), showgrid: false, range: [-0.5, values.length - 0.5] } : {};
  };
  const statusTicks = { tickvals: range(5), ticktext: Object.keys(STATUSES) };
  const coloraxis = { colorscale: SCALE, showscale: Boolean(up), colorbar: { exponentformat: "power", thickness: 12, title: { text: isLog ? `log₁₀ ${name}` : name, side: "right" } } };
  if (name === "status") {
    const colorscale = Object.values(STATUSES).flatMap((colour, i) => [[i / 5, colour], [(i + 1) / 5, colour]]);
    Object.assign(coloraxis, { colorscale, cmin: -0.5, cmax: 4.5, colorbar: { exponentformat: "power", thickness: 12, ...statusTicks } });
  }
  const dots = (some, marker, more) => ({ x: some.map(xOf), y: some.map(yOf), mode: "markers", marker, showlegend: false, hoverinfo: "skip", ...more });
  const marker = { size: cells.length > 300 ? 7 : 11, color: up ? cells.map(scaled) : PALETTE[0], coloraxis: up ? "coloraxis" : undefined, opacity: isGrid ? 0 : 1 };
  const traces = [
    dots(cells, marker, { customdata: cells, hoverinfo: "none" }),
    dots(cells.filter((cell) => cell.members.some(isUntrusted)), { symbol: "x-thin", size: 8, line: { width: 1.5, color: "#ff5533" } }),
    dots(cells.filter((cell) => cell.members.some((m) => selected.has(m))), { symbol: "circle-open", size: 16, color: "#ff5533", line: { width: 2 } }),
  ];
  if (isGrid) traces.unshift({ type: "heatmap", x: cells.map(xOf), y: cells.map(yOf), z: cells.map(scaled), coloraxis: "coloraxis", hoverinfo: "skip", xgap: 1, ygap: 1 });
  if (!up) traces.push({ ...errorBars(name, members, (row) => data.parameters[across][data.bars.member[row]]), hoverinfo: "skip" });
  const vertical = up ? { title: up, ...ticks(ys) } : name === "status" ? statusTicks : { title: name, type: isLog ? "log" : "linear" };
  const shared = cells.length < members.length ? " Where members share a point, it shows their mean or their worst status." : "";
  $("map-note").textContent = `Click a point, or drag a box, to select members.${shared}`;
  const more = { coloraxis, dragmode: "select", hoverdistance: isGrid ? -1 : 20, selections: [] };
  return Plotly.react("map", traces, layout({ title: across, ...ticks(xs) }, vertical, more), CONFIG);
}

function drawFrames() {
  const film = data.pictures[$("film").value], name = $("field").value, frames = film.fields[name] ?? [];
  const positions = (side, count) => film.sides[side][2] ?? range(count).map((i) => (i * film.sides[side][1]) / count);
  const title = ({ t }) => `t = ${short(t)}${t > data.trusted[film.member] ? ", not trusted" : ""}`;
  $("film-note").textContent = describe(film.member).replaceAll("\n", ", ");
  if (frames.every(({ shape }) => shape.includes(1))) {
    const side = frames[0]?.shape[0] > 1 ? 0 : 1;
    const traces = frames.map((frame, i) => ({
      x: positions(side, frame.values.length), y: [...frame.values], name: title(frame), line: { color: viridis(i / frames.length) },
    }));
    return Plotly.react("frames", traces, layout({ title: film.sides[side][0] }, { title: name }, { showlegend: true }), CONFIG);
  }
  const page = { margin: { t: 45, r: 10, b: 30, l: 30 }, annotations: [] }, width = 1 / Math.max(frames.length, 4);
  const traces = frames.map((frame, i) => {
    const [nx, ny] = frame.shape, n = i ? i + 1 : "", sorted = frame.values.toSorted();
    page[`xaxis${n}`] = { domain: [i * width, (i + 0.9) * width], anchor: `y${n}`, constrain: "domain", title: { text: film.sides[0][0], standoff: 0 }, automargin: true };
    page[`yaxis${n}`] = { anchor: `x${n}`, scaleanchor: `x${n}`, constrain: "domain", showticklabels: !i, ticks: "", title: { text: i ? "" : film.sides[1][0] }, automargin: true };
    const text = `${title(frame)}<br>${short(sorted[0])} to ${short(sorted.at(-1))}`;
    page.annotations.push({ text, x: (i + 0.45) * width, y: 1, xref: "paper", yref: "paper", xanchor: "center", yanchor: "bottom", showarrow: false });
    const z = range(ny).map((j) => range(nx).map((k) => frame.values[k * ny + j]));
    const pad = 1e-12 * Math.abs(sorted[0]), limits = { zmin: sorted[0] - pad, zmax: sorted.at(-1) + pad }; // Round-off is no structure.
    return { type: "heatmap", z, ...limits, x: positions(0, nx), y: positions(1, ny), xaxis: `x${n}`, yaxis: `y${n}`, colorscale: SCALE, showscale: false, zsmooth: "best", name: "" };
  });
  return Plotly.react("frames", traces, page, CONFIG);
}

function drawSpectra() {
  const name = $("spectrum").value, members = shown(), values = (member) => rowOf(data.spectra[name], member);
  const shells = range(values(0).length), trace = ({ colour, members: group }) =>
    lines(group, () => shells, values, (m, _, i) => values(m)[i] > 0, { line: { color: colour, width: widthFor(members) } });
  return Plotly.react("spectra", colouring(members).groups.map(trace), layout({ title: "shell" }, { title: name, type: "log" }), CONFIG);
}

// The panels that this run has, each with the controls that it follows.
const methods = distinct(data.texts.method), statusVaries = distinct(data.texts.status).length > 1;
const results = [...Object.keys(data.results), ...(statusVaries ? ["status"] : [])];
const panels = [
  { draw: drawCurves, id: "curves", controls: ["observable", "colour", "logarithmic"], exists: true },
  { draw: drawMap, id: "map", controls: ["result", "across", "up", "method"], exists: parameters.length && results.length, box: "map-panel" },
  { draw: drawFrames, id: "frames", controls: ["field", "film"], exists: data.pictures.length, box: "film-panel" },
  { draw: drawSpectra, id: "spectra", controls: ["spectrum", "colour"], exists: Object.keys(data.spectra).length, box: "spectra-panel" },
].filter(({ exists, box }) => exists || !($(box).hidden = true));

function select(members, event) {
  const drawn = members.filter((member) => member < data.count), adds = event?.shiftKey || event?.ctrlKey || event?.metaKey;
  selected = new Set([...(adds ? selected : []), ...drawn]);
  for (const row of document.querySelectorAll("tr[data-member]")) row.classList.toggle("selected", selected.has(Number(row.dataset.member)));
  $("selection").textContent = selected.size ? `Showing ${selected.size} of ${data.count} members.` : "Hover to see who a member is, and click to select it.";
  $("clear").hidden = !selected.size;
  const film = data.pictures.findIndex(({ member }) => selected.has(member));
  if (film >= 0) $("film").value = film;
  return Promise.all(panels.map(({ draw }) => draw()));
}

function listen(id) {
  const whose = ({ customdata }) => customdata?.members ?? (customdata === undefined ? [] : [customdata]);
  $(id).on("plotly_hover", ({ points: [point], event }) => {
    const members = whose(point), value = point.customdata?.value ?? point.y;
    const name = $({ curves: "observable", map: "result", spectra: "spectrum" }[id]).value;
    const more = members.length > 1 ? `\nand ${members.length - 1} more` : "";
    $("tip").textContent = `${describe(members[0])}${more}${name === "status" ? "" : `\n${name} = ${short(value)}`}`;
    $("tip").hidden = false;
    Object.assign($("tip").style, { left: `${Math.min(event.clientX + 14, innerWidth - $("tip").offsetWidth)}px`, top: `${event.clientY + 14}px` });
  });
  $(id).on("plotly_unhover", () => ($("tip").hidden = true));
  $(id).on("plotly_click", ({ points: [point], event }) => select(whose(point), event));
  $(id).on("plotly_selected", (box) => box?.points.length && select(box.points.flatMap(whose)));
}

const followObservable = () => ($("logarithmic").checked = data.curves[$("observable").value].log);
offer("observable", Object.keys(data.curves), data.headline);
offer("colour", [...(methods.length > 1 ? ["method"] : []), ...parameters, ...(statusVaries ? ["status"] : []), "member"], methods.length > 1 && data.count > 2 && data.count <= 8 ? "member" : undefined);
offer("result", results, data.headline);
offer("across", parameters);
offer("up", ["", ...parameters], parameters[1], ["the result", ...parameters]);
$("up").parentElement.hidden = parameters.length < 2;
offer("method", methods, methods.at(-1));
offer("film", range(data.pictures.length).map(String), String(data.pictures.length - 1), data.pictures.map(({ member }) => member));
offer("field", distinct(data.pictures.flatMap(({ fields }) => Object.keys(fields))));
offer("spectrum", Object.keys(data.spectra), "fields");
if (!panels.some(({ id }) => id === "map")) $("map-note").textContent = parameters.length ? "No result varies." : "No parameter is swept.";
followObservable();
$("observable").addEventListener("change", followObservable);
for (const { draw, controls } of panels) for (const id of controls) $(id).addEventListener("change", draw);
$("clear").addEventListener("click", () => select([]));
document.addEventListener("click", (event) => {
  const row = event.target.closest?.("tr[data-member]");
  if (row) select([Number(row.dataset.member)], event);
});
select([]).then(() => {
  panels.filter(({ id }) => id !== "frames").forEach(({ id }) => listen(id));
  document.body.dataset.ready = "true";
});
