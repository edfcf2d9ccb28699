"use strict";
// The report's viewer. It puts nothing into the page but as text.
(() => {
  const data = JSON.parse(document.getElementById("viewer-data").textContent);
  const section = document.getElementById("viewer");
  const part = (name) => section.querySelector(`.${name}`);
  const canvas = section.querySelector("canvas");
  const context = canvas.getContext("2d", { willReadFrequently: true });
  const [rows, columns] = data.shape;
  const pointers = new Map();
  // The grid's x and y at the middle of the canvas, counted from its corner; and CSS pixels to a grid pixel.
  const view = { x: columns / 2, y: rows / 2, zoom: 1 };
  let shown = 0, other = Math.min(1, data.layers.length - 1), blinking = 0, fitted = true, codes = null, cursor = null;

  const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
  const fittingZoom = () => Math.min(canvas.clientWidth / columns, canvas.clientHeight / rows);

  function toGrid([left, top]) {
    return [view.x + (left - canvas.clientWidth / 2) / view.zoom, view.y - (top - canvas.clientHeight / 2) / view.zoom];
  }

  function colours(layer) {
    const [low, high, soft] = data.stretches[part("stretch").selectedIndex][1];
    const bend = (value) => (soft ? Math.asinh(value / soft) : value);
    const stops = layer.palette.map((colour) => [1, 3, 5].map((at) => parseInt(colour.substr(at, 2), 16)));
    return layer.values.map((value, code) => {
      if (!code) return layer.exact ? [205, 209, 216] : stops[0];
      const shade = layer.sky ? bend(value - low) / bend(high - low) : (code - 1) / 254;
      const along = clamp(shade || 0, 0, 1) * (stops.length - 1), first = Math.min(Math.floor(along), stops.length - 2);
      return stops[first].map((start, n) => start + (along - first) * (stops[first + 1][n] - start));
    });
  }

  function draw() {
    const layer = data.layers[shown], density = window.devicePixelRatio || 1;
    if (!layer.image.complete || !canvas.clientWidth) return;
    if (fitted) Object.assign(view, { x: columns / 2, y: rows / 2, zoom: fittingZoom() });
    canvas.width = Math.round(canvas.clientWidth * density);
    canvas.height = Math.round(canvas.clientHeight * density);
    const scale = view.zoom * density;
    context.fillRect(0, 0, canvas.width, canvas.height);
    context.setTransform(scale, 0, 0, -scale, canvas.width / 2 - scale * view.x, canvas.height / 2 + scale * view.y);
    context.imageSmoothingEnabled = scale * layer.step < 1;
    context.imageSmoothingQuality = "high";
    context.drawImage(layer.image, 0, 0, layer.image.width * layer.step, layer.image.height * layer.step);
    const image = context.getImageData(0, 0, canvas.width, canvas.height), pixels = image.data, table = colours(layer);
    codes = new Uint8Array(pixels.length / 4);
    for (let n = 0; n < codes.length; n++) {
      const colour = table[(codes[n] = pixels[4 * n])];
      pixels[4 * n] = colour[0];
      pixels[4 * n + 1] = colour[1];
      pixels[4 * n + 2] = colour[2];
    }
    context.putImageData(image, 0, 0);
    data.layers.forEach((each, n) => each.button.setAttribute("aria-pressed", n === shown));
    const remarks = [`Zoom ${Math.round(100 * view.zoom)}%`];
    if (layer.step > 1) remarks.push(`in means of ${layer.step} × ${layer.step} pixels`);
    if (!layer.exact) remarks.push("compressed with loss");
    part("state").textContent = remarks.join(", ");
    tell();
  }

  function sexagesimal(value, decimals) {
    const unit = 10 ** decimals, ticks = Math.round(Math.abs(value) * 3600 * unit);
    const seconds = ((ticks % (60 * unit)) / unit).toFixed(decimals).padStart(3 + decimals, "0");
    const larger = [Math.floor(ticks / unit / 3600), Math.floor(ticks / unit / 60) % 60];
    return [...larger.map((each) => String(each).padStart(2, "0")), seconds].join(":");
  }

  function onSky(x, y) {
    const last = data.mesh.length - 1, u = (x / columns) * last, v = (y / rows) * last;
    const i = Math.min(Math.floor(u), last - 1), j = Math.min(Math.floor(v), last - 1);
    const corners = [data.mesh[j][i], data.mesh[j][i + 1], data.mesh[j + 1][i], data.mesh[j + 1][i + 1]];
    if (corners.some((corner) => !corner.some(Boolean))) return "";
    const shares = [(i + 1 - u) * (j + 1 - v), (u - i) * (j + 1 - v), (i + 1 - u) * (v - j), (u - i) * (v - j)];
    const [a, b, c] = [0, 1, 2].map((axis) => corners.reduce((sum, corner, n) => sum + shares[n] * corner[axis], 0));
    const ra = ((Math.atan2(b, a) * 180) / Math.PI + 360) % 360, dec = (Math.atan2(c, Math.hypot(a, b)) * 180) / Math.PI;
    const sign = dec < 0 ? "-" : "+";
    return `ICRS ${sexagesimal(ra / 15, 2)} ${sign}${sexagesimal(dec, 1)} (${ra.toFixed(6)} ${sign}${Math.abs(dec).toFixed(6)})`;
  }

  function tell() {
    const [x, y] = cursor ? toGrid(cursor) : [-1, -1], layer = data.layers[shown];
    if (!codes || x < 0 || y < 0 || x > columns || y > rows) {
      part("place").textContent = "Drag to move; scroll or pinch to zoom.";
      return;
    }
    const [left, top] = cursor.map((at) => Math.floor((at * canvas.width) / canvas.clientWidth));
    const code = codes[top * canvas.width + left];
    const value = !layer.exact || code === undefined ? "" : code ? `about ${Number(layer.values[code].toPrecision(3))}` : "blank";
    const words = [`x ${(x + 0.5).toFixed(1)}, y ${(y + 0.5).toFixed(1)}`, data.mesh && onSky(x, y), value];
    part("place").textContent = words.filter(Boolean).join(" · ");
  }

  function move(across, down, factor = 1, about = [canvas.clientWidth / 2, canvas.clientHeight / 2]) {
    const [x, y] = toGrid(about), zoom = clamp(view.zoom * factor, Math.min(fittingZoom(), 1) / 2, Math.max(fittingZoom(), 64));
    view.x = clamp(x + ((view.x - x) * view.zoom - across) / zoom, 0, columns);
    view.y = clamp(y + ((view.y - y) * view.zoom + down) / zoom, 0, rows);
    [view.zoom, fitted] = [zoom, false];
    draw();
  }

  function show(number) {
    if (number !== shown) [other, shown] = [shown, number];
    draw();
  }

  function placeOf(event) {
    const box = canvas.getBoundingClientRect();
    return [event.clientX - box.left, event.clientY - box.top];
  }

  canvas.addEventListener("pointerdown", (event) => {
    pointers.set(event.pointerId, (cursor = placeOf(event)));
    if (event.isTrusted) canvas.setPointerCapture(event.pointerId);
    tell();
  });
  canvas.addEventListener("pointermove", (event) => {
    const before = pointers.get(event.pointerId);
    cursor = placeOf(event);
    if (!before) return tell();
    pointers.set(event.pointerId, cursor);
    const still = [...pointers.values()].find((place) => place !== cursor);
    const apart = (place) => Math.hypot(place[0] - still[0], place[1] - still[1]) || 1;
    return still ? move(0, 0, apart(cursor) / apart(before), still) : move(cursor[0] - before[0], cursor[1] - before[1]);
  });
  for (const name of ["pointerup", "pointercancel"]) canvas.addEventListener(name, (event) => pointers.delete(event.pointerId));
  canvas.addEventListener("wheel", (event) => {
    event.preventDefault();
    move(0, 0, 2 ** clamp(-event.deltaY / (event.deltaMode ? 10 : 300), -1, 1), placeOf(event));
  });
  canvas.addEventListener("keydown", (event) => {
    const steps = { ArrowLeft: [60, 0], ArrowRight: [-60, 0], ArrowUp: [0, 60], ArrowDown: [0, -60], "+": [0, 0, 2], "-": [0, 0, 0.5] };
    if (!steps[event.key] || event.ctrlKey || event.metaKey) return;
    event.preventDefault();
    move(...steps[event.key]);
  });
  part("nearer").addEventListener("click", () => move(0, 0, 2));
  part("farther").addEventListener("click", () => move(0, 0, 0.5));
  part("whole").addEventListener("click", () => draw((fitted = true)));
  part("stretch").addEventListener("change", draw);
  part("blink").addEventListener("click", () => {
    blinking = blinking ? clearInterval(blinking) : setInterval(() => show(other), 600);
    part("blink").setAttribute("aria-pressed", Boolean(blinking));
  });

  for (const [name] of data.stretches) part("stretch").add(new Option(name));
  data.layers.forEach((layer, number) => {
    layer.button = Object.assign(document.createElement("button"), { textContent: layer.name, onclick: () => show(number) });
    layer.image = Object.assign(new Image(), { onload: draw, src: layer.address });
    part("layers").append(layer.button);
  });
  section.hidden = false;
  new ResizeObserver(draw).observe(canvas);
})();
