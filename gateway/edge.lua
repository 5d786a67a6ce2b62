-- What the transcoder can't do: keep a client's headers out of gRPC metadata, and give a reply
-- the status and body that its service chose.

local FORWARDED = {
  ["authorization"] = true,
  ["content-length"] = true,
  ["content-type"] = true,
  ["idempotency-key"] = true,
  ["last-event-id"] = true,
  ["range"] = true,
  ["stripe-signature"] = true,
  ["traceparent"] = true,
  ["tracestate"] = true,
  ["x-forwarded-proto"] = true,
  ["x-request-id"] = true,
  ["x-revenuecat-webhook-signature"] = true,
}
-- Under /proxy/, a backend may need these too.
local PROXIED = {
  ["accept"] = true,
  ["accept-language"] = true,
  ["anthropic-version"] = true,
  ["content-encoding"] = true,
}
-- The console is a web site, and the only part that gets cookies.
local FOR_CONSOLE = {
  ["cookie"] = true,
  ["sec-fetch-site"] = true,
}
local NOT_ASCII = "[\128-\255]"

local function percent_encoded(byte)
  return string.format("%%%02X", byte:byte())
end

-- The transcoder would read the query as the RPC's fields, and would drop the length.
local function keep_for_backend(headers)
  local path, query = headers:get(":path"):match("^([^?]*)%?(.*)$")
  if query then
    headers:replace(":path", path)
    headers:replace("coinslot-query", query)
  end
  local length = headers:get("content-length")
  if length then headers:replace("coinslot-length", length) end
end

function envoy_on_request(request)
  local headers = request:headers()
  local proxied = (headers:get(":path") or ""):sub(1, 7) == "/proxy/"
  local console = (headers:get(":path") or ""):sub(1, 8) == "/console"
  -- Anthropic's SDK sends the token as its API key.
  local api_key = proxied and not headers:get("authorization") and headers:get("x-api-key")
  if api_key then headers:replace("authorization", "Bearer " .. api_key) end
  local changed = {}
  for name, value in pairs(headers) do
    local wanted = FORWARDED[name] or (proxied and PROXIED[name]) or (console and FOR_CONSOLE[name])
    if not wanted and name:byte() ~= 58 then -- 58 is the ":" of a pseudo-header.
      changed[name] = false
    elseif value:find(NOT_ASCII) then
      changed[name] = value:gsub(NOT_ASCII, percent_encoded)
    elseif name == "authorization" and value:sub(1, 7) ~= "Bearer " then
      changed[name] = value:gsub("^[Bb][Ee][Aa][Rr][Ee][Rr] +", "Bearer ")
    end
  end
  for name, value in pairs(changed) do
    if value then headers:replace(name, value) else headers:remove(name) end
  end
  local notes = request:streamInfo():dynamicMetadata()
  notes:set("coinslot", "id", headers:get("x-request-id") or "")
  if proxied then
    keep_for_backend(headers)
    notes:set("coinslot", "proxied", true)
  end
end

-- The transcoder's complaint can quote the body, and so a password. Only a field's name is kept.
local function unreadable(response)
  local body = response:body(true)
  local complaint = body:getBytes(0, body:length())
  local field = complaint:match("^(%a[%w_.%[%]]*): ")
    or complaint:match("on a scalar field for type ([%w_]+)$")
  local detail = field and field .. " has the wrong type or is out of range."
    or "The request can't be read: the body must be one JSON object in UTF-8."
  local id = response:streamInfo():dynamicMetadata():get("coinslot").id
  return '{"ok": false, "code": "INVALID_ARGUMENT", "detail": "' .. detail
    .. '", "support_id": "' .. id:sub(1, 8) .. '"}'
end

-- A gRPC status that no handler chose: the service is stopping, or the call was cut short.
local function unanswered(response)
  response:headers():replace(":status", "503")
  local id = response:streamInfo():dynamicMetadata():get("coinslot").id
  return '{"ok": false, "code": "UNAVAILABLE", "detail": "The service is unavailable. Try again '
    .. 'shortly.", "support_id": "' .. id:sub(1, 8) .. '"}'
end

-- A model's SDK shows `error.message`, so a refusal under /proxy/ repeats itself in that form.
-- `body` is nil for a refusal of Envoy's own.
local function for_sdks(response, body)
  local notes = response:streamInfo():dynamicMetadata():get("coinslot")
  if not (notes and notes.proxied) then return body end
  if not body then
    local own = response:body(true)
    body = own:getBytes(0, own:length())
  end
  local fields = body:match("^{(.*)}%s*$")
  if not fields then return body end
  return "{" .. fields .. ', "error": {' .. fields:gsub('"detail":', '"message":', 1) .. "}}"
end

function envoy_on_response(response)
  local headers = response:headers()
  local status, body = headers:get("coinslot-http-status"), headers:get("coinslot-http-body")
  if status then
    headers:replace(":status", status)
  elseif headers:get("coinslot-unreadable") then
    body = unreadable(response)
  elseif (headers:get("grpc-status") or "0") ~= "0" then
    -- A native gRPC client is being refused, and needs that status.
    if headers:get(":status") == "200" then return end
    body = unanswered(response)
  end
  if body or (not status and tonumber(headers:get(":status")) >= 400) then
    body = for_sdks(response, body)
  end
  headers = response:headers()
  local length = headers:get("coinslot-http-length")
  if length then headers:replace("content-length", length) end
  for _, name in ipairs({
    "coinslot-http-status", "coinslot-http-body", "coinslot-unreadable", "grpc-status",
    "grpc-message", "grpc-status-details-bin", "grpc-accept-encoding", "coinslot-http-length",
  }) do
    headers:remove(name)
  end
  if body then
    headers:replace("content-type", "application/json")
    headers:replace("content-length", tostring(#body))
    response:body(true):setBytes(body)
  end
end
