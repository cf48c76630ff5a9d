// Headless Chromium on the gateway that tests/tests/it/console.rs has started.

import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { delimiter, join } from "node:path";
import { after } from "node:test";

import { chromium } from "playwright-core";

/** @import { Page } from "playwright-core" */
/** @typedef {{ id: string, secret: string }} Key */

/** @type {{ endpoint: string, folder: string, admin: Key, user: Key, narrow: Key, presigned: string[] }} */
export const gateway = JSON.parse(process.env.GATEWAY ?? assert.fail("run this through `cargo test console`"));

const onPath = (process.env.PATH ?? "").split(delimiter).map((folder) => join(folder, "chromium"));
const browser = await chromium.launch({
  executablePath: onPath.find(existsSync) ?? assert.fail("chromium is missing; scripts/test installs it"),
  args: [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
  ],
});
after(() => browser.close());

/**
 * Runs `use` on the sign-in page of a new profile. Fails if the console throws, breaks its own policy, opens an alert
 * or loads anything from elsewhere.
 *
 * @param {(page: Page) => Promise<void>} use
 */
export async function withConsole(use) {
  const context = await browser.newContext({ baseURL: gateway.endpoint });
  context.setDefaultTimeout(90_000);
  /** @type {string[]} */
  const faults = [];
  const page = await context.newPage();
  page.on("pageerror", (error) => faults.push(error.stack ?? error.message));
  page.on("console", (line) => /Content.Security.Policy/.test(line.text()) && faults.push(line.text()));
  page.on("request", (request) => request.url().startsWith(gateway.endpoint) || faults.push(request.url()));
  page.on("dialog", (dialog) => {
    if (dialog.type() !== "beforeunload") faults.push(`${dialog.type()}: ${dialog.message()}`);
    void dialog.accept();
  });
  try {
    await page.goto("/_strew/console");
    await use(page);
  } catch (error) {
    console.log(faults, await page.locator("body").innerText());
    throw error;
  } finally {
    await context.close();
  }
  assert.deepEqual(faults, []);
}

/**
 * By keyboard alone.
 *
 * @param {Page} page
 * @param {Key} key
 */
export async function signIn(page, key) {
  await page.locator("input[name=username]:focus").waitFor();
  await page.keyboard.insertText(key.id);
  await page.keyboard.press("Tab");
  await page.keyboard.insertText(key.secret);
  await page.keyboard.press("Enter");
}

/** @type {(within: Page | import("playwright-core").Locator, name: string) => import("playwright-core").Locator} */
export const button = (within, name) => within.getByRole("button", { name, exact: true });

/** @type {(page: Page, name: string) => import("playwright-core").Locator} */
export const link = (page, name) => page.getByRole("link", { name, exact: true });

/**
 * Presses a button of the topmost dialog.
 *
 * @param {Page} page
 * @param {string} verb
 */
export async function answer(page, verb) {
  await button(page.getByRole("dialog").last(), verb).click();
}
