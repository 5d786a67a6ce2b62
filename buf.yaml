version: v2
modules:
  - path: protos
lint:
  use:
    - STANDARD
    - COMMENTS
  # Every way of signing in has the same reply, so that an app needs one type for them all.
  ignore_only:
    RPC_REQUEST_RESPONSE_UNIQUE: [coinslot/api/auth]
    RPC_RESPONSE_STANDARD_NAME: [coinslot/api/auth]
breaking:
  use:
    - FILE
