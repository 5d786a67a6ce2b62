version: v2
modules:
  - path: protos
lint:
  use:
    - STANDARD
    - COMMENTS
  # Every way of signing in has the same reply, so that an app needs one type for them all.
  # A media route answers with the project, clip, edit or job itself.
  # The proxy's RPCs differ only in their HTTP method. A report comes as a message or as CSV.
  ignore_only:
    RPC_REQUEST_RESPONSE_UNIQUE: [coinslot/api/auth, coinslot/api/media, coinslot/api/proxy, coinslot/api/reports]
    RPC_REQUEST_STANDARD_NAME: [coinslot/api/media, coinslot/api/proxy, coinslot/api/reports]
    RPC_RESPONSE_STANDARD_NAME: [coinslot/api/auth, coinslot/api/media, coinslot/api/proxy, coinslot/api/reports]
breaking:
  use:
    - FILE
