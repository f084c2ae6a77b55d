// Everything that the page asks of the server. Addresses are relative, so a proxy may add a prefix.

const KEY = "isodose-key";
const RETRY_MS = 1000;

/** The server's problem details, as an exception. */
export class Refusal extends Error {
  /** @param {Problem} problem */
  constructor(problem) {
    super(problem.detail);
    this.problem = problem;
  }
}

/** Kept for this tab only. */
export const key = {
  get: () => sessionStorage.getItem(KEY),
  set: (/** @type {string} */ token) => sessionStorage.setItem(KEY, token),
  forget: () => sessionStorage.removeItem(KEY),
  /** Dispatches `needed` when the server wants another. */
  events: new EventTarget(),
};

/** @returns {Record<string, string>} */
function credentials() {
  return key.get() ? { Authorization: `Bearer ${key.get()}` } : {};
}

/** @param {number} status @param {string} text */
function refusal(status, text) {
  if (status === 401) key.events.dispatchEvent(new Event("needed"));
  try {
    return new Refusal(JSON.parse(text));
  } catch {
    return new Refusal({ status, detail: status ? `The server answered ${status}.` : "The server cannot be reached." });
  }
}

/** @param {string} path @param {RequestInit} options */
export async function request(path, options = {}) {
  const headers = { ...credentials(), ...options.headers };
  const response = await fetch(path, { ...options, headers }).catch(() => Promise.reject(refusal(0, "")));
  if (!response.ok) throw refusal(response.status, await response.text());
  return response;
}

/** @param {string} path */
export async function get(path) {
  return (await request(path)).json();
}

/** @param {string} path @param {unknown} body  a form, or a value to send as JSON */
export async function post(path, body = {}) {
  const content =
    body instanceof FormData
      ? { body }
      : { body: JSON.stringify(body), headers: { "Content-Type": "application/json" } };
  return (await request(path, { method: "POST", ...content })).json();
}

/**
 * Stores a case. `fetch` cannot tell how far an upload has come.
 * @param {FormData} form @param {(share: number) => void} sent @returns {Promise<Case>}
 */
export function uploadCase(form, sent) {
  return new Promise((resolve, reject) => {
    const call = new XMLHttpRequest();
    call.open("POST", "v1/cases");
    Object.entries(credentials()).forEach(([name, value]) => call.setRequestHeader(name, value));
    call.upload.onprogress = (event) => sent(event.loaded / event.total);
    call.onloadend = () =>
      call.status === 201 ? resolve(JSON.parse(call.response)) : reject(refusal(call.status, call.response));
    call.send(form);
  });
}

/** Each row's dose, from a .npy file of little-endian doubles. @param {string} id */
export async function dose(id) {
  const file = await (await request(`v1/jobs/${id}/dose?format=npy`)).arrayBuffer();
  return new Float64Array(file.slice(10 + new DataView(file).getUint16(8, true)));
}

/**
 * Follows a job from its first event, and resolves with the job as it ended. `EventSource` cannot send
 * a key, so every connection gets a ticket, and a broken one is resumed with a new ticket.
 * @param {string} id
 * @param {{status?: (job: Job) => void, progress: (event: Progress) => void}} on
 * @param {AbortSignal} signal
 * @returns {Promise<Job>}
 */
export function follow(id, on, signal) {
  return new Promise((resolve, reject) => {
    let after = "0";
    const retry = () => setTimeout(() => connect().catch(giveUpOrRetry), RETRY_MS);
    /** @param {Refusal} error */
    const giveUpOrRetry = (error) => ([401, 404].includes(error.problem?.status ?? 0) ? reject(error) : retry());
    const connect = async () => {
      if (signal.aborted) return;
      const address = new URL(`.${(await post(`v1/jobs/${id}/ticket`)).url}`, document.baseURI);
      if (signal.aborted) return;
      address.searchParams.set("after", after);
      const source = new EventSource(address);
      signal.addEventListener("abort", () => source.close());
      for (const kind of /** @type {const} */ (["status", "progress"])) {
        source.addEventListener(kind, (event) => {
          after = event.lastEventId;
          on[kind]?.(JSON.parse(event.data));
        });
      }
      source.addEventListener("done", (event) => {
        source.close();
        resolve(JSON.parse(event.data));
      });
      source.onerror = () => {
        source.close();
        retry();
      };
    };
    connect().catch(giveUpOrRetry);
  });
}
