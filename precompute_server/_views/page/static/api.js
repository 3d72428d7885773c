async function call(path, options) {
  const response = await fetch(`/api/v1/${path}`, { signal: AbortSignal.timeout(60_000), ...options });
  const body = await response.json();
  if (!response.ok) throw new Error(body.error);
  return body;
}

const joined = (path) => path.map(encodeURIComponent).join("/");

export const get = (path, query = {}, options = {}) => call(`${joined(path)}?${new URLSearchParams(query)}`, options);

export function post(path, body = {}) {
  return call(joined(path), { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(body) });
}
