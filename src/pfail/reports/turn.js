// Lets the reader turn a picture of the structure. The image stays for print.
const bytes = (text) => Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
const scene = document.getElementById("scene").dataset;
const points = Float32Array.from(new Int16Array(bytes(scene.points).buffer), (x) => x / 32767);
const pieces = new Uint32Array(bytes(scene.pieces).buffer);
const colours = JSON.parse(scene.colours);
const INK = "#1a202c";
const EDGES_UP_TO = 4000;
const RADIANS_A_PIXEL = 0.01;
const RADIANS_A_KEY = 0.15;

function projection(turn, tilt, canvas) {
  const scale = 0.48 * Math.min(canvas.width, canvas.height);
  const [cos, sin, tiltCos, tiltSin] = [Math.cos(turn), Math.sin(turn), Math.cos(tilt), Math.sin(tilt)];
  return ([x, y, z]) => {
    const away = sin * x + cos * y;
    return [
      canvas.width / 2 + scale * (cos * x - sin * y),
      canvas.height / 2 - scale * (tiltSin * away + tiltCos * z),
      scale * (tiltSin * z - tiltCos * away),
    ];
  };
}

function lightOn([a, b, c, d]) {
  const [p, q] = [[c, a], [d, b]].map(([to, from]) => to.map((x, k) => x - from[k]));
  const normal = [0, 1, 2].map((k) => p[(k + 1) % 3] * q[(k + 2) % 3] - p[(k + 2) % 3] * q[(k + 1) % 3]);
  return 0.84 + (0.16 * Math.abs(normal[2])) / (Math.hypot(...normal) || 1);
}

function paintPiece(pen, corners, isFace, colour) {
  const lit = (light) => `rgb(${colour.map((x) => Math.round(light * x)).join(" ")})`;
  pen.beginPath();
  corners.forEach(([x, y]) => pen.lineTo(x, y));
  pen.lineTo(corners[0][0] + 0.01, corners[0][1]);
  if (isFace) {
    const light = lightOn(corners);
    pen.fillStyle = lit(light);
    pen.fill();
    stroke(pen, lit(pieces.length / 4 <= EDGES_UP_TO ? 0.72 * light : light), 1);
  } else {
    stroke(pen, INK, 9);
    stroke(pen, lit(1), 6);
  }
}

function stroke(pen, style, width) {
  Object.assign(pen, { strokeStyle: style, lineWidth: width, lineCap: "round", lineJoin: "round" });
  pen.stroke();
}

function paintLabel(pen, [x, y], text, offset) {
  pen.beginPath();
  pen.moveTo(x, y);
  pen.lineTo(x + offset, y - offset);
  stroke(pen, INK, 2);
  pen.beginPath();
  pen.arc(x + offset, y - offset, 17, 0, 2 * Math.PI);
  pen.fillStyle = "white";
  pen.fill();
  stroke(pen, INK, 2);
  Object.assign(pen, { fillStyle: INK, font: "24px sans-serif", textAlign: "center", textBaseline: "middle" });
  pen.fillText(text, x + offset, y - offset);
}

function paint(canvas, data, turn, tilt) {
  const pen = canvas.getContext("2d");
  const project = projection(turn, tilt, canvas);
  const seen = Array.from({ length: points.length / 3 }, (_, k) => project(points.subarray(3 * k, 3 * k + 3)));
  const each = Array.from(bytes(data.shades), (shade, k) => {
    const rows = Array.from(pieces.subarray(4 * k, 4 * k + 4));
    const corners = rows.map((row) => seen[row]);
    const depth = corners.reduce((sum, corner) => sum + corner[2], 0);
    return { corners, depth, isFace: new Set(rows).size > 2, colour: colours[shade] };
  });
  pen.clearRect(0, 0, canvas.width, canvas.height);
  each.sort((a, b) => a.depth - b.depth).forEach((own) => paintPiece(pen, own.corners, own.isFace, own.colour));
  JSON.parse(data.readings).forEach((at) => paintLabel(pen, project(at), "×", 0));
  JSON.parse(data.marks).forEach((at, k) => paintLabel(pen, project(at), k + 1, 36));
}

for (const frame of document.querySelectorAll("[data-shades]")) {
  const canvas = frame.querySelector("canvas");
  let [turn, tilt] = JSON.parse(scene.view);
  let last = null;
  let isDue = false;
  const move = (across, down) => {
    turn += across;
    tilt += down;
    if (isDue) return;
    isDue = true;
    requestAnimationFrame(() => {
      isDue = false;
      frame.classList.add("turned");
      paint(canvas, frame.dataset, turn, tilt);
    });
  };
  frame.onpointerdown = (event) => {
    last = event;
    frame.setPointerCapture(event.pointerId);
  };
  frame.onpointermove = (event) => {
    if (!last) return;
    move(RADIANS_A_PIXEL * (event.clientX - last.clientX), RADIANS_A_PIXEL * (event.clientY - last.clientY));
    last = event;
  };
  frame.onpointerup = frame.onpointercancel = () => (last = null);
  frame.onkeydown = (event) => {
    const step = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] }[event.key];
    if (!step) return;
    event.preventDefault();
    move(RADIANS_A_KEY * step[0], RADIANS_A_KEY * step[1]);
  };
}
