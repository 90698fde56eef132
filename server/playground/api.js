// Talks to the server that sent the page. Paths are relative, so a proxy may add a prefix.

/** It is never stored: a reload asks again. */
let key = null;

export function setKey(value) {
  key = value;
}

export const hasKey = () => key !== null;

export const url = (path) => new URL(path, document.baseURI).href;

/** A failure, in words. `status` is absent unless the server gave one. */
class ApiError extends Error {
  constructor(message, status) {
    super(message);
    this.status = status;
  }
}

async function request(path, body, signal) {
  const headers = body ? { "Content-Type": "application/json" } : {};
  // A header is bytes, and the server compares the key's UTF-8.
  if (hasKey()) {
    headers.Authorization = `Bearer ${String.fromCharCode(...new TextEncoder().encode(key))}`;
  }
  const options = { method: body ? "POST" : "GET", body: JSON.stringify(body), headers, signal };
  const response = await fetch(url(path), options).catch(() => {
    throw new ApiError("The server cannot be reached. Is it still running?");
  });
  if (response.ok) return response;
  const reply = await response.json().catch(() => null);
  const message = reply?.error?.message ?? `The server answered with status ${response.status}.`;
  throw new ApiError(message, response.status);
}

export const call = async (path, body, signal) => (await request(path, body, signal)).json();

/** The server-sent events of a reply. One that ends without `[DONE]` has failed. */
export async function* events(path, body, signal) {
  const response = await request(path, body, signal);
  const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
  let rest = "";
  for (;;) {
    const { value } = await reader.read().catch(() => ({}));
    if (value === undefined) throw new ApiError("The connection was lost before the reply ended.");
    const lines = (rest + value).split("\n");
    rest = lines.pop();
    for (const line of lines.filter((line) => line.startsWith("data: "))) {
      signal.throwIfAborted();
      if (line === "data: [DONE]") return;
      const event = JSON.parse(line.slice("data: ".length));
      if (event.error) throw new ApiError(event.error.message);
      yield event;
    }
  }
}
