-- Lets the pages of the operator's origins call the API. Envoy's own CORS filter won't do: it
-- skips the requests that Envoy answers directly, such as a 404, a 405 or /openapi.json.
-- The renderer puts ORIGINS, a set, above this script.

function envoy_on_request(request)
  local headers = request:headers()
  local origin = headers:get("origin")
  if not (origin and (ORIGINS[origin] or ORIGINS["*"])) then return end
  if headers:get(":method") == "OPTIONS" and headers:get("access-control-request-method") then
    request:respond({
      [":status"] = "204",
      ["access-control-allow-origin"] = origin,
      ["access-control-allow-methods"] = "GET, HEAD, POST, PUT, PATCH, DELETE",
      -- Any may be sent, because SDKs add their own. edge.lua drops those that no service reads.
      ["access-control-allow-headers"] = headers:get("access-control-request-headers") or "*",
      ["access-control-max-age"] = "7200",
    }, nil)
  end
  request:streamInfo():dynamicMetadata():set("cors", "origin", origin)
end

function envoy_on_response(response)
  local headers = response:headers()
  -- So that a cache doesn't give one origin the reply that was meant for another.
  headers:add("vary", "origin")
  local allowed = response:streamInfo():dynamicMetadata():get("cors")
  if allowed then
    headers:replace("access-control-allow-origin", allowed.origin)
    headers:replace("access-control-expose-headers", "*")
  end
end
