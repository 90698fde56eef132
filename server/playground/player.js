// Shows frames no faster than the eye can follow, since a small model sends them all at once.

import { el, fill } from "./dom.js";
import { sentence } from "./format.js";

const SLOWEST_FRAME_MS = 380;
const WHOLE_PLAY_MS = 4000;

/**
 * `draw(position)` shows a frame, where 0 is how things stood before the model began. More may
 * come until `signal` is aborted.
 */
export function player(noun, signal, draw) {
  let [position, length, timer] = [0, 0, null];
  let playing = true;
  // Whoever wants little motion gets the newest frame, unless they ask for a replay.
  let paced = !matchMedia("(prefers-reduced-motion: reduce)").matches;

  const button = el("button", { type: "button", onclick });
  const label = sentence(noun);
  const track = el("input", { type: "range", min: 0, max: 0, "aria-label": label, oninput });
  const counter = el("span.readout");
  const hasEnded = () => signal.aborted && position === length;
  signal.addEventListener("abort", proceed);

  function show(frame) {
    position = frame;
    track.max = length;
    track.value = position;
    fill(counter, `${label} ${position} of ${length}`);
    draw(position);
    proceed();
  }

  function proceed() {
    fill(button, hasEnded() ? "Replay" : playing ? "Pause" : "Play");
    if (!playing || position === length || timer) return;
    const delay = paced ? Math.min(SLOWEST_FRAME_MS, WHOLE_PLAY_MS / length) : 0;
    timer = setTimeout(() => {
      timer = null;
      if (playing && button.isConnected) show(paced ? Math.min(position + 1, length) : length);
    }, delay);
  }

  function onclick() {
    [playing, paced] = [hasEnded() || !playing, true];
    show(hasEnded() ? 0 : position);
  }

  function oninput() {
    playing = false;
    show(track.valueAsNumber);
  }

  return {
    node: el("div.player", {}, button, track, counter),
    /** Says how many frames there are now. */
    setLength(frames) {
      length = frames;
      show(Math.min(position, length));
    },
  };
}
