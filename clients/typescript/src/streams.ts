/** Reading a reply as it arrives. React Native's `fetch` can't, but its `XMLHttpRequest` can. */

import { type Connection, refusalIn } from "./connection.js";
import { errorOf } from "./refusals.js";

/** An `XMLHttpRequest` keeps all that it has read, so it is ended at this length. */
const MAX_XHR_CHARACTERS = 4_000_000;

export interface StreamRequest {
  url: string;
  headers: Record<string, string>;
  signal: AbortSignal;
  onText(text: string): void;
}

/** Resolves when the stream ends or breaks, and rejects only with an error reply. */
export async function readStream(connection: Connection, request: StreamRequest): Promise<void> {
  const refusal = await ("body" in Response.prototype
    ? withFetch(connection, request).catch(() => undefined)
    : withXhr(request));
  if (refusal) throw refusal;
}

async function withFetch(connection: Connection, { url, headers, signal, onText }: StreamRequest) {
  const response = await connection.fetch(url, { headers, signal });
  if (!response.ok || !response.body) return refusalIn(response);
  const reader = response.body.getReader();
  const decoder = new TextDecoder();
  for (let piece = await reader.read(); !piece.done; piece = await reader.read()) {
    onText(decoder.decode(piece.value, { stream: true }));
  }
  return undefined;
}

function withXhr({ url, headers, signal, onText }: StreamRequest): Promise<Error | undefined> {
  return new Promise((resolve) => {
    const xhr = new XMLHttpRequest();
    let read = 0;
    const stop = () => {
      resolve(undefined);
      xhr.abort();
    };
    const advance = () => {
      if (xhr.status === 200 && xhr.responseText.length > read) {
        const text = xhr.responseText.slice(read);
        read += text.length;
        onText(text);
        if (read > MAX_XHR_CHARACTERS) stop();
      }
      if (xhr.readyState !== xhr.DONE) return;
      if (xhr.status < 300) return resolve(undefined);
      resolve(errorOf(xhr.status, xhr.responseText, xhr.getResponseHeader("retry-after")));
    };
    xhr.onreadystatechange = advance;
    xhr.onprogress = advance;
    xhr.onerror = stop;
    signal.addEventListener("abort", stop);
    xhr.open("GET", url);
    for (const [name, value] of Object.entries(headers)) xhr.setRequestHeader(name, value);
    xhr.send();
  });
}
