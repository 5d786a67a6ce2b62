{#- A Jinja template. `coinslot gateway render` fills it in from the protos and the settings. -#}

{#- A request too broken to be given an id gets eight digits of its arrival time. -#}
{%- set support_id -%}
'%COALESCE({"operators": [{"command": "REQ", "param": "x-request-id"}, {"command": "START_TIME", "param": "\u0025S\u00256f"}]}):8%'
{%- endset %}

{#- A call is tried again only when the service can't have seen it. -#}
{%- set retries = 'retry_on: "connect-failure,refused-stream,reset-before-request", num_retries: 2' %}

{%- macro type(name) -%}
"@type": type.googleapis.com/envoy.{{ name }}
{%- endmacro %}

{%- macro endpoint(cluster, address) -%}
type: STRICT_DNS
      dns_lookup_family: V4_PREFERRED
      connect_timeout: 2s
      load_assignment:
        cluster_name: {{ cluster }}
        endpoints:
          - lb_endpoints:
              - endpoint:
                  address:
                    socket_address: {address: {{ address.host | tojson }}, port_value: {{ address.port }}}
{%- endmacro %}

{%- macro http2(options={}) -%}
typed_extension_protocol_options:
        envoy.extensions.upstreams.http.v3.HttpProtocolOptions:
          {{ type("extensions.upstreams.http.v3.HttpProtocolOptions") }}
          explicit_http_config: {http2_protocol_options: {{ options | tojson }}}
{%- endmacro %}

{%- macro mutual_tls(protocol) -%}
transport_socket:
        name: tls
        typed_config:
          {{ type("extensions.transport_sockets.tls.v3.UpstreamTlsContext") }}
          sni: {{ tls.NAME }}
          auto_sni_san_validation: true
          common_tls_context:
            alpn_protocols: [{{ protocol }}]
            tls_params: {tls_maximum_protocol_version: TLSv1_3}
            tls_certificates:
              - certificate_chain: {filename: {{ (tls_dir / tls.CERTIFICATE) | string | tojson }}}
                private_key: {filename: {{ (tls_dir / tls.KEY) | string | tojson }}}
            validation_context: {trusted_ca: {filename: {{ (tls_dir / tls.AUTHORITY) | string | tojson }}}}
{%- endmacro %}

static_resources:
  listeners:
    - name: public
      address:
        socket_address: {address: {{ listen.host | tojson }}, port_value: {{ listen.port }}}
      # With it, a second gateway would bind the same port and silently take half of the calls.
      enable_reuse_port: false
      filter_chains:
        - filters:
            - name: http
              typed_config:
                {{ type("extensions.filters.network.http_connection_manager.v3.HttpConnectionManager") }}
                stat_prefix: public
                server_name: coinslot
                use_remote_address: true
                xff_num_trusted_hops: {{ trusted_hops }}
                normalize_path: true
                merge_slashes: true
                max_request_headers_kb: {{ max_header_kib }}
                request_headers_timeout: 15s
                stream_idle_timeout: 60s
                http_protocol_options: {accept_http_10: true, default_host_for_http_10: coinslot}

                http_filters:
                  {%- if cors %}
                  # First, so that a page can read the refusals of the filters below.
                  - name: cors
                    typed_config:
                      {{ type("extensions.filters.http.lua.v3.Lua") }}
                      default_source_code: {inline_string: {{ cors | tojson }}}
                      clear_route_cache: false
                  {%- endif %}
                  - name: ready
                    typed_config:
                      {{ type("extensions.filters.http.health_check.v3.HealthCheck") }}
                      pass_through_mode: false
                      headers: [{name: ":path", string_match: {exact: /readyz}}]
                      cluster_min_healthy_percentages:
                        {%- for service in services %}
                        {{ service }}.faultless: {value: 1}
                        {%- endfor %}
                  - name: lua
                    typed_config:
                      {{ type("extensions.filters.http.lua.v3.Lua") }}
                      default_source_code: {filename: {{ (folder ~ "/edge.lua") | tojson }}}
                      clear_route_cache: false
                  # Before the buffer, so that a stranger's upload is never held in memory.
                  - name: token
                    typed_config:
                      {{ type("extensions.filters.http.jwt_authn.v3.JwtAuthentication") }}
                      strip_failure_response: true
                      requirement_map: {signed_in: {provider_name: coinslot}}
                      providers:
                        coinslot:
                          issuer: {{ issuer }}
                          audiences: [{{ audience }}]
                          require_expiration: true
                          forward: true
                          from_headers: [{name: authorization, value_prefix: "Bearer "}]
                          jwt_cache_config: {jwt_cache_size: 20000}
                          remote_jwks:
                            http_uri: {uri: "http://gateway/.well-known/jwks.json", cluster: gateway, timeout: 5s}
                            cache_duration: {{ key_refresh_seconds }}s
                            # Keys fetched this way stay in use while auth is down.
                            async_fetch: {fast_listener: true, failed_refetch_duration: 1s}
                  - name: body_limit
                    disabled: true
                    typed_config:
                      {{ type("extensions.filters.http.buffer.v3.Buffer") }}
                      max_request_bytes: 1
                  - name: transcoder
                    disabled: true
                    typed_config:
                      {{ type("extensions.filters.http.grpc_json_transcoder.v3.GrpcJsonTranscoder") }}
                      proto_descriptor: {{ (folder ~ "/api.binpb") | tojson }}
                      services: {{ grpc_services | tojson }}
                      print_options: {preserve_proto_field_names: true, always_print_primitive_fields: true}
                      match_incoming_request_route: true
                      ignore_unknown_query_parameters: true
                      query_param_unescape_plus: true
                      case_insensitive_enum_parsing: true
                      request_validation_options: {reject_unknown_method: true}
                      max_request_body_size: {{ max_message_bytes }}
                      max_response_body_size: {{ max_message_bytes }}
                  - name: router
                    typed_config:
                      {{ type("extensions.filters.http.router.v3.Router") }}
                      suppress_envoy_headers: true

                route_config:
                  max_direct_response_body_size_bytes: 4194304
                  virtual_hosts:
                    - name: coinslot
                      domains: ["*"]
                      request_headers_to_add:
                        - header: {key: {{ client_address_header }}, value: "%DOWNSTREAM_REMOTE_ADDRESS_WITHOUT_PORT%"}
                          append_action: OVERWRITE_IF_EXISTS_OR_ADD
                      retry_policy: { {{- retries -}} }
                      routes:
                        - name: native gRPC
                          match: {prefix: /, grpc: {}}
                          direct_response: {status: 404}
                        {%- for route in routes %}
                        - name: {{ route.rpc.name }}
                          match:
                            safe_regex: {regex: {{ route.pattern | tojson }}}
                            headers: [{name: ":method", string_match: {exact: {{ route.verb }}}}]
                          decorator: {operation: {{ (route.verb ~ " " ~ route.template) | tojson }}, propagate: false}
                          {%- if route.verb == "GET" %}
                          tracing: {random_sampling: {numerator: {{ reads_sampled_in_10000 }}, denominator: TEN_THOUSAND}}
                          {%- endif %}
                          route:
                            cluster: {{ route.service }}
                            timeout: {{ 0 if route.rpc.method.server_streaming else route.rpc.timeout_seconds }}s
                            idle_timeout: {{ route.rpc.timeout_seconds + 45 }}s
                            {%- if route.whole_seconds %}
                            max_stream_duration: {max_stream_duration: {{ route.whole_seconds }}s}
                            # Beside `max_stream_duration` Envoy ignores `timeout`, but not a try's.
                            retry_policy: { {{- retries }}, per_try_timeout: {{ route.rpc.timeout_seconds }}s}
                            {%- endif %}
                            {%- if route.rpc.method.client_streaming %}
                            # To be able to try again, Envoy would keep the upload in memory.
                            retry_policy: {}
                            {%- endif %}
                          typed_per_filter_config:
                            transcoder: { {{- type("config.route.v3.FilterConfig") }}, config: {}}
                            {#- An upload passes through as it arrives, and its handler bounds it. #}
                            {%- if not route.rpc.method.client_streaming %}
                            body_limit:
                              {{ type("extensions.filters.http.buffer.v3.BufferPerRoute") }}
                              buffer: {max_request_bytes: {{ route.rpc.max_body_bytes }}}
                            {%- endif %}
                            {%- if not route.rpc.access.public %}
                            token:
                              {{ type("extensions.filters.http.jwt_authn.v3.PerRouteConfig") }}
                              requirement_name: signed_in
                            {%- endif %}
                        {%- endfor %}
                        - name: console
                          match: {path_separated_prefix: /console}
                          decorator: {operation: console, propagate: false}
                          route:
                            cluster: console
                            # A download lasts for as long as it keeps moving.
                            timeout: 0s
                            idle_timeout: 90s
                            # A browser keeps to one replica, which can then notice a double click.
                            hash_policy: [{cookie: {name: console_csrf}}]
                            retry_policy:
                              retry_on: connect-failure,reset-before-request
                              num_retries: 2
                              host_selection_retry_max_attempts: 5
                              retry_host_predicate:
                                - name: previous_hosts
                                  typed_config:
                                    {{ type("extensions.retry.host.previous_hosts.v3.PreviousHostsPredicate") }}
                          typed_per_filter_config:
                            body_limit:
                              {{ type("extensions.filters.http.buffer.v3.BufferPerRoute") }}
                              buffer: {max_request_bytes: {{ body_limits.console }}}
                        {%- for page in pages %}
                        - match:
                            path: {{ page.path }}
                            headers: [{name: ":method", string_match: {safe_regex: {regex: GET|HEAD}}}]
                          direct_response: {status: 200, body: {filename: {{ (folder ~ "/" ~ page.file) | tojson }}}}
                          response_headers_to_add:
                            - header: {key: content-type, value: {{ page.content_type }}}
                              append_action: OVERWRITE_IF_EXISTS_OR_ADD
                          tracing: {overall_sampling: {numerator: 0}}
                        {%- endfor %}
                        {%- for pattern, verbs in verbs_by_pattern.items() %}
                        - match: {safe_regex: {regex: {{ pattern | tojson }}}}
                          direct_response: {status: 405}
                          response_headers_to_add: [{header: {key: allow, value: {{ verbs | join(", ") | tojson }}}}]
                        {%- endfor %}
                        - match: {path: /}
                          redirect: {path_redirect: /docs, response_code: FOUND}

                # Envoy's own refusals, in the one error shape. The first match wins.
                local_reply_config:
                  mappers:
                    {%- for refusal in refusals %}
                    - filter:
                        extension_filter:
                          name: cel
                          typed_config:
                            {{ type("extensions.access_loggers.filters.cel.v3.ExpressionFilter") }}
                            expression: {{ refusal.when | tojson }}
                      {%- if refusal.status %}
                      status_code: {{ refusal.status }}
                      {%- endif %}
                      {%- if refusal.quotes_request %}
                      headers_to_add: [{header: {key: coinslot-unreadable, value: "1"}}]
                      {%- else %}
                      body_format_override:
                        json_format:
                          ok: false
                          code: {{ refusal.code }}
                          detail: {{ refusal.detail | tojson }}
                          support_id: {{ support_id }}
                      {%- endif %}
                    {%- endfor %}
                    - filter: {header_filter: {header: {name: ":path", string_match: {exact: /readyz}}}}
                      body_format_override: {json_format: {ok: true}}

                access_log:
                  - name: log
                    filter:
                      status_code_filter:
                        comparison: {op: GE, value: {default_value: {{ 0 if log_every_request else 400 }}, runtime_key: log_from}}
                    typed_config:
                      {{ type("extensions.access_loggers.stream.v3.StdoutAccessLog") }}
                      log_format:
                        json_format:
                          time: "%START_TIME%"
                          level: info
                          service: gateway
                          message: request
                          method: "%REQ(:method)%"
                          # Without the query, which can hold a secret.
                          path: "%PATH(NQ:ORIG_OR_PATH):200%"
                          status: "%RESPONSE_CODE%"
                          flags: "%RESPONSE_FLAGS%"
                          duration_ms: "%DURATION%"
                          support_id: {{ support_id }}
                          trace_id: "%TRACE_ID%"
                {%- if collector %}

                tracing:
                  random_sampling: {value: {{ sampled_percent }}}
                  custom_tags:
                    - {tag: support_id, value: {{ support_id }}}
                    - {tag: http.url, value: "%PATH(NQ:ORIG_OR_PATH):200%"}
                  provider:
                    name: envoy.tracers.opentelemetry
                    typed_config:
                      {{ type("config.trace.v3.OpenTelemetryConfig") }}
                      service_name: gateway
                      {%- if collector.grpc %}
                      grpc_service:
                        envoy_grpc: {cluster_name: collector}
                        initial_metadata: {{ collector.headers | tojson }}
                      {%- else %}
                      http_service:
                        http_uri: {uri: {{ collector.url | tojson }}, cluster: collector, timeout: 5s}
                        request_headers_to_add:
                          {%- for header in collector.headers %}
                          - header: {key: {{ header.key | tojson }}, value: {{ header.value | replace("%", "%%") | tojson }}}
                          {%- else %} []
                          {%- endfor %}
                      {%- endif %}
                {%- endif %}
    {%- if grpc %}

    # For `coinslot up`: one port for every service. Each still checks its caller's credential.
    - name: grpc
      address:
        socket_address: {address: {{ grpc.host | tojson }}, port_value: {{ grpc.port }}}
      enable_reuse_port: false
      filter_chains:
        - filters:
            - name: http
              typed_config:
                {{ type("extensions.filters.network.http_connection_manager.v3.HttpConnectionManager") }}
                stat_prefix: grpc
                codec_type: HTTP2
                stream_idle_timeout: 0s
                http_filters:
                  - name: router
                    typed_config:
                      {{ type("extensions.filters.http.router.v3.Router") }}
                route_config:
                  virtual_hosts:
                    - name: grpc
                      domains: ["*"]
                      routes:
                        {%- for name, service in grpc_routes.items() %}
                        - {match: {prefix: /{{ name }}/}, route: {cluster: {{ service }}, timeout: 0s}}
                        {%- endfor %}
                        # Health and reflection.
                        - {match: {prefix: /grpc.}, route: {cluster: billing-ledger, timeout: 0s}}
    {%- endif %}

  clusters:
    {%- for service, address in services.items() %}
    {#- Calls go to the first cluster. The second is for /readyz, so a fault takes no route down. #}
    {%- for cluster, health in [(service, ""), (service ~ ".faultless", "faultless")] %}
    - name: {{ cluster }}
      {{ endpoint(cluster, address) }}
      {%- if service == "notifier" %}
      {#- Event streams share a connection, whose window a few stalled readers must not use up. #}
      {{ http2({"initial_stream_window_size": 65535, "initial_connection_window_size": 2 ** 30}) }}
      {%- elif service in ("media-worker", "session-proxy") %}
      {#- Nor may a few paused downloads, or proxied replies. #}
      {{ http2({"initial_stream_window_size": 2 ** 20, "initial_connection_window_size": 2 ** 30}) }}
      {%- else %}
      {{ http2() }}
      {%- endif %}
      {{ mutual_tls("h2") if tls }}
      per_connection_buffer_limit_bytes: 16777216
      circuit_breakers: {thresholds: [{max_requests: 50000, max_pending_requests: 50000, max_retries: 1000}]}
      health_checks:
        - grpc_health_check: {service_name: {{ health | tojson }}}
          timeout: 5s
          {#- session-proxy takes a short silence of these checks for an outage, which is free. #}
          interval: {{ 0.5 if service == "session-proxy" else 2 }}s
          no_traffic_interval: 0.5s
          no_traffic_healthy_interval: {{ 2 if health else 0.5 }}s
          unhealthy_interval: 0.25s
          unhealthy_threshold: 2
          healthy_threshold: 1
    {%- endfor %}
    {%- endfor %}
    # It has no health check, and /readyz doesn't wait for it: apps work without it.
    - name: console
      {{ endpoint("console", console) }}
      lb_policy: RING_HASH
      {{ mutual_tls("http/1.1") if tls }}
    # The token filter reads the keys over REST, as anyone else would.
    - name: gateway
      {{ endpoint("gateway", itself) }}
    {%- if collector %}
    - name: collector
      {{ endpoint("collector", collector.address) }}
      {%- if collector.grpc %}
      {{ http2() }}
      {%- endif %}
      {%- if collector.tls %}
      transport_socket:
        name: tls
        typed_config:
          {{ type("extensions.transport_sockets.tls.v3.UpstreamTlsContext") }}
          sni: {{ collector.address.host | tojson }}
          auto_sni_san_validation: true
          common_tls_context:
            alpn_protocols: [{{ "h2" if collector.grpc else "http/1.1" }}]
            validation_context: {trusted_ca: {filename: {{ (folder ~ "/collector-ca.pem") | tojson }}}}
      {%- endif %}
    {%- endif %}
{%- if metrics %}

admin:
  address:
    socket_address: {address: {{ metrics.host | tojson }}, port_value: {{ metrics.port }}}
  # The rest of Envoy's admin interface can stop it and show its configuration.
  allow_paths: [{exact: /stats/prometheus}]
{%- endif %}

overload_manager:
  refresh_interval: 0.02s
  # Bodies are buffered. While they fill the heap, whoever sends more is refused.
  actions:
    - name: envoy.overload_actions.shrink_heap
      triggers: [{name: envoy.resource_monitors.fixed_heap, threshold: {value: 0.7}}]
  loadshed_points:
    - name: envoy.load_shed_points.http_connection_manager_decode_headers
      triggers: [{name: envoy.resource_monitors.fixed_heap, threshold: {value: 0.9}}]
    - name: envoy.load_shed_points.http1_server_abort_dispatch
      triggers: [{name: envoy.resource_monitors.fixed_heap, threshold: {value: 0.9}}]
  resource_monitors:
    - name: envoy.resource_monitors.fixed_heap
      typed_config:
        {{ type("extensions.resource_monitors.fixed_heap.v3.FixedHeapConfig") }}
        max_heap_size_bytes: {{ heap_bytes }}
    - name: envoy.resource_monitors.global_downstream_max_connections
      typed_config:
        {{ type("extensions.resource_monitors.downstream_connections.v3.DownstreamConnectionsConfig") }}
        max_active_downstream_connections: 50000

layered_runtime:
  layers:
    - name: static
      static_layer:
        re2.max_program_size.error_level: 1000
        tracing.opentelemetry.flush_interval_ms: 1000
