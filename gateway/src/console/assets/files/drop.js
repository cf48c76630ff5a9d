// Takes files and whole folders that are dropped on the page.

import { reporting } from "../dialogs.js";

/** @typedef {{ file: File, path: string }} Picked `path` starts at what was dropped. */

/**
 * @param {HTMLElement} target What lights up. A drop counts anywhere on the page.
 * @param {(picked: Picked[]) => void} take
 * @param {AbortSignal} signal
 */
export function acceptDrops(target, take, signal) {
  /** @param {DragEvent} event */
  const isWelcome = (event) => !!event.dataTransfer?.types.includes("Files") && !document.querySelector("dialog");
  addEventListener("dragover", (event) => target.classList.toggle("dropping", isWelcome(event)), { signal });
  addEventListener("dragleave", (event) => event.relatedTarget || target.classList.remove("dropping"), { signal });
  addEventListener(
    "drop",
    (event) => {
      target.classList.remove("dropping");
      if (!event.dataTransfer || !isWelcome(event)) return;
      // The items are gone once this handler returns.
      const roots = [...event.dataTransfer.items].map((item) => item.webkitGetAsEntry() ?? item.getAsFile());
      void reporting(async () => {
        for (const root of roots) {
          if (root instanceof File) take([{ file: root, path: root.name }]);
          else if (root) await walk(root, take);
        }
      })();
    },
    { signal },
  );
}

/**
 * @param {FileSystemEntry} entry
 * @param {(picked: Picked[]) => void} take
 */
async function walk(entry, take) {
  if (entry.isFile) {
    const file = await new Promise((...settle) => /** @type {FileSystemFileEntry} */ (entry).file(...settle));
    return take([{ file, path: entry.fullPath.slice(1) }]);
  }
  const reader = /** @type {FileSystemDirectoryEntry} */ (entry).createReader();
  // A folder comes in batches, and only an empty one ends it.
  for (;;) {
    /** @type {FileSystemEntry[]} */
    const batch = await new Promise((...settle) => reader.readEntries(...settle));
    if (batch.length === 0) return;
    for (const child of batch) await walk(child, take);
  }
}
