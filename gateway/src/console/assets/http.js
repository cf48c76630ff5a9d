// Requests to the gateway, and the token that they carry.
//
// The token is in no cookie and no URL, so the browser never sends it unasked. It lives in this tab's session storage,
// which a sandboxed document cannot reach.

const TOKEN = "strew.token";

/** Fires `ended` when the gateway no longer takes the token. */
export const session = new EventTarget();

export const token = {
  get: () => sessionStorage.getItem(TOKEN),
  set: (/** @type {string} */ value) => sessionStorage.setItem(TOKEN, value),
  forget: () => sessionStorage.removeItem(TOKEN),
};

/** A request that failed. */
export class Failure extends Error {
  /**
   * @param {number} status 0 if there was no answer.
   * @param {string} [body]
   * @param {string | null} [requestId]
   */
  constructor(status, body = "", requestId = null) {
    const reference = status >= 500 && requestId ? ` (request ${requestId})` : "";
    super(status === 0 ? "The gateway cannot be reached." : `${detailOf(body) ?? `HTTP ${status}`}${reference}`);
    this.status = status;
  }
}

/**
 * @param {string} body
 * @returns {string | undefined} Nothing if a proxy has answered in the gateway's place.
 */
function detailOf(body) {
  try {
    return JSON.parse(body).detail;
  } catch {
    return undefined;
  }
}

/**
 * @param {string} sent The token that the request carried, which a newer one may have replaced.
 * @param {Failure} failure
 */
function noticing(sent, failure) {
  if (failure.status === 401 && sent === token.get()) {
    token.forget();
    session.dispatchEvent(new Event("ended"));
  }
  return failure;
}

/**
 * A template tag for API paths: every value becomes exactly one segment.
 *
 * @param {TemplateStringsArray} fixed
 * @param {...string} values
 */
export function path(fixed, ...values) {
  const dots = values.find((value) => value === "." || value === "..");
  // A browser would resolve these however they were encoded, and so address something else.
  if (dots) throw new Error(`A browser cannot address the name “${dots}”. Use an S3 client.`);
  return `/_strew/v1${String.raw(fixed, ...values.map(encodeURIComponent))}`;
}

/** How long a request may go without any progress. */
const PATIENCE_MS = 60_000;

/**
 * @typedef {object} Options
 * @property {Record<string, string | null | undefined>} [query] What is absent is left out.
 * @property {Record<string, string>} [headers]
 * @property {object} [json]
 * @property {AbortSignal} [signal]
 *
 * @param {string} method
 * @param {string} url
 * @param {Options} [options]
 */
export async function request(method, url, { query = {}, headers = {}, json, signal } = {}) {
  const pairs = Object.entries(query).flatMap(([name, value]) => (value ? `${name}=${encodeURIComponent(value)}` : []));
  const sent = token.get() ?? "";
  const response = await fetch(pairs.length > 0 ? `${url}?${pairs.join("&")}` : url, {
    method,
    headers: { authorization: `Bearer ${sent}`, ...(json && { "content-type": "application/json" }), ...headers },
    body: json && JSON.stringify(json),
    // Otherwise a wrong secret makes the browser open its own login box.
    credentials: "omit",
    cache: "no-store",
    signal: AbortSignal.any([AbortSignal.timeout(PATIENCE_MS), ...(signal ? [signal] : [])]),
  }).catch(() => Promise.reject(new Failure(0)));
  if (response.ok) return response;
  throw noticing(sent, new Failure(response.status, await response.text(), response.headers.get("x-request-id")));
}

/**
 * Sends a body with XMLHttpRequest, which alone tells of an upload's progress.
 *
 * @param {string} method
 * @param {string} url
 * @param {Blob} body
 * @param {{ headers: Record<string, string>, signal: AbortSignal, progress: (sent: number) => void }} options
 * @returns {Promise<XMLHttpRequest>}
 */
export function send(method, url, body, { headers, signal, progress }) {
  signal.throwIfAborted();
  const xhr = new XMLHttpRequest();
  const sent = token.get() ?? "";
  const abort = () => xhr.abort();
  let watchdog = setTimeout(abort, PATIENCE_MS);
  xhr.open(method, url);
  for (const [name, value] of Object.entries({ authorization: `Bearer ${sent}`, ...headers })) {
    xhr.setRequestHeader(name, value);
  }
  xhr.upload.onprogress = ({ loaded }) => {
    clearTimeout(watchdog);
    // After the last byte the gateway still has to reach its backends, perhaps over a slow line.
    watchdog = setTimeout(abort, loaded < body.size ? PATIENCE_MS : 15 * PATIENCE_MS);
    progress(loaded);
  };
  signal.addEventListener("abort", abort);
  return new Promise((resolve, reject) => {
    xhr.onloadend = () => {
      clearTimeout(watchdog);
      signal.removeEventListener("abort", abort);
      if (xhr.status >= 200 && xhr.status < 300) resolve(xhr);
      else reject(noticing(sent, new Failure(xhr.status, xhr.responseText, xhr.getResponseHeader("x-request-id"))));
    };
    xhr.send(body);
  });
}

/** @param {string} text */
export function base64(text) {
  return btoa(String.fromCharCode(...new TextEncoder().encode(text)));
}
