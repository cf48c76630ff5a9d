// Gets one file to the gateway: a small one by PUT, any other by tus, which goes on where it broke off.

import { objectPath } from "../api.js";
import { base64, Failure, path, request, send } from "../http.js";

/** Up to this size, sending again costs less than tus's extra requests. */
const SMALL = 4 << 20;
/** The most that one request carries, which is under the usual limit of hosted proxies. */
const SLICE = 64 << 20;
/** The waits between attempts that get no further. After the last, the user is asked. */
const BACKOFF_SECONDS = [0.5, 1, 2, 4, 8, 15, 30, 30];
/** No answer, a tus conflict, a busy gateway or one that is restarting behind a proxy. */
const PASSING = [0, 408, 409, 423, 429, 500, 502, 503, 504];
const TUS = { "tus-resumable": "1.0.0" };
const REMEMBERED = "strew.upload.";

export class Transfer {
  /** Bytes that have left the browser. */
  sent = 0;
  /** Whether the last attempt failed, and the next has not got anywhere. */
  stalled = false;
  /** Bytes that the gateway has confirmed. */
  #offset = 0;
  /** @type {string | null} */
  #url = null;
  #memory;

  /**
   * @param {string} owner
   * @param {string} bucket
   * @param {string} key
   * @param {File} file
   */
  constructor(owner, bucket, key, file) {
    this.bucket = bucket;
    this.key = key;
    this.file = file;
    this.#memory = REMEMBERED + JSON.stringify([owner, bucket, key, file.size, file.lastModified]);
  }

  /** Drops the names of unfinished uploads from this browser. */
  static forgetAll() {
    for (const name of Object.keys(localStorage)) if (name.startsWith(REMEMBERED)) localStorage.removeItem(name);
  }

  /**
   * @param {AbortSignal} signal
   * @param {() => void} changed
   */
  async run(signal, changed) {
    /** @param {number} sent */
    const progress = (sent) => {
      this.sent = this.#offset + sent;
      this.stalled = false;
      changed();
    };
    for (let failures = 0; ; failures++) {
      const before = this.#offset;
      try {
        return await (this.file.size <= SMALL ? this.#put(signal, progress) : this.#resume(signal, progress));
      } catch (error) {
        if (this.#offset > before) failures = 0;
        const passing = error instanceof Failure && PASSING.includes(error.status);
        if (signal.aborted || !passing || failures === BACKOFF_SECONDS.length) throw error;
        // A file that has changed on disk fails a request just as a lost connection does.
        await this.file.slice(0, 1).arrayBuffer();
      }
      this.stalled = true;
      changed();
      await pause(BACKOFF_SECONDS[failures], signal);
    }
  }

  /** Frees what the gateway holds of an unfinished upload. If that fails, it expires. */
  discard() {
    localStorage.removeItem(this.#memory);
    if (this.#url) request("DELETE", this.#url, { headers: TUS }).catch(() => {});
  }

  /** @type {(signal: AbortSignal, progress: (sent: number) => void) => Promise<void>} */
  #put = async (signal, progress) => {
    await send("PUT", objectPath(this.bucket, this.key), this.file, { headers: {}, signal, progress });
  };

  /** @type {(signal: AbortSignal, progress: (sent: number) => void) => Promise<void>} */
  #resume = async (signal, progress) => {
    const url = (await this.#find(signal)) ?? (await this.#create(signal));
    while (this.#offset < this.file.size) {
      const slice = this.file.slice(this.#offset, this.#offset + SLICE, "application/offset+octet-stream");
      const headers = { ...TUS, "upload-offset": String(this.#offset) };
      this.#offset = offsetIn(
        (await send("PATCH", url, slice, { headers, signal, progress })).getResponseHeader("upload-offset"),
      );
    }
    localStorage.removeItem(this.#memory);
  };

  /**
   * The upload that an earlier attempt, or an earlier visit, left unfinished.
   *
   * @param {AbortSignal} signal
   */
  async #find(signal) {
    const url = this.#url ?? localStorage.getItem(this.#memory);
    if (!url) return null;
    try {
      this.#offset = offsetIn((await request("HEAD", url, { headers: TUS, signal })).headers.get("upload-offset"));
    } catch (error) {
      if (error instanceof Failure && [403, 404, 410].includes(error.status)) return null;
      throw error;
    }
    // What an earlier visit finished may have been replaced since.
    if (this.#url === null && this.#offset === this.file.size) return null;
    return (this.#url = url);
  }

  /** @param {AbortSignal} signal */
  async #create(signal) {
    const { bucket, key, file } = this;
    const metadata = Object.entries({ bucket, key, filetype: file.type }).filter(([, value]) => value);
    const headers = {
      ...TUS,
      "upload-length": String(file.size),
      "upload-metadata": metadata.map(([name, value]) => `${name} ${base64(value)}`).join(","),
    };
    const created = await request("POST", path`/uploads`, { headers, signal });
    // Only the path counts: behind a proxy, the gateway may not know the name that it is reached by.
    this.#url = new URL(created.headers.get("location") ?? "", created.url).pathname;
    this.#offset = 0;
    localStorage.setItem(this.#memory, this.#url);
    return this.#url;
  }
}

/** @param {string | null} header */
function offsetIn(header) {
  if (!/^\d+$/.test(header ?? "")) throw new Error("The answer lacks Upload-Offset. Does a proxy remove it?");
  return Number(header);
}

/**
 * @param {number} seconds
 * @param {AbortSignal} signal Cuts it short.
 */
function pause(seconds, signal) {
  return new Promise((resolve) => {
    setTimeout(resolve, seconds * 1000);
    signal.addEventListener("abort", resolve, { once: true });
  });
}
