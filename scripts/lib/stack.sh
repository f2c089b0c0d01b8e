# shellcheck shell=bash
# Runs Keyward behind or inside Envoy on loopback ports that the kernel picks, and cleans up when the script exits.
# Source it after tools.sh.

STACK=$(mktemp -d "${TMPDIR:-/tmp}/keyward-demo.XXXXXX")
readonly STACK
children=()

# The caller's own settings must not point these servers at a real database.
unset "${!KEYWARD_@}"
(umask 077 && od -An -N24 -tx1 /dev/urandom | tr -d ' \n' >"$STACK/admin-token")

stop_stack() {
  local i
  # Last in, first out: Envoy lets go of its connections before Keyward drains them.
  for ((i = ${#children[@]} - 1; i >= 0; i--)); do
    kill "${children[i]}" 2>/dev/null || true
    wait "${children[i]}" 2>/dev/null || true
  done
  rm -rf "$STACK"
}
trap stop_stack EXIT
trap 'exit 130' INT
trap 'exit 143' TERM

# spawn NAME COMMAND...: runs a command in the background, with its output in $STACK/NAME.log.
spawn() {
  local log=$STACK/$1.log
  shift
  : >"$log"
  "$@" >>"$log" 2>&1 &
  children+=("$!")
}

# await WHAT COMMAND...: repeats a command until it succeeds, for up to 30 seconds.
await() {
  local what=$1 deadline=$((SECONDS + 30))
  shift
  until "$@"; do
    if ((SECONDS > deadline)) || ! kill -0 "${children[${#children[@]} - 1]}" 2>/dev/null; then
      tail -n 20 "$STACK"/*.log >&2
      die "gave up waiting for $what."
    fi
    sleep 0.1
  done
}

# curl that ignores ~/.curlrc and proxy settings, since everything here is on loopback.
http() { curl --disable --silent --noproxy '*' --max-time 10 "$@"; }

envoy_is_ready() { [[ -s $1 ]] && http --fail --output /dev/null "http://$(<"$1")/ready"; }

# start_envoy NAME CONFIG: the config has one listener and an admin port.
start_envoy() {
  spawn "$1" "$ENVOY" --config-path "$2" --admin-address-path "$STACK/$1.admin" \
    --concurrency 1 --disable-hot-restart --log-level warn
  await "Envoy ($1)" envoy_is_ready "$STACK/$1.admin"
}

envoy_addr() { http "http://$(<"$STACK/$1.admin")/listeners" | sed 's/^[^:]*:://'; }

# keyward_addr LISTENER [NAME]: fails until Keyward has logged where that listener is.
keyward_addr() { sed -n "s/.*listener=$1 addr=\([^ ]*\).*/\1/p" "$STACK/${2:-keyward}.log" | grep .; }

keyward_is_ready() { keyward_addr ops "$1" >/dev/null && http --fail --output /dev/null "http://$(keyward_addr ops "$1")/readyz"; }

# start_keyward NAME BINARY CONFIG [FLAG...]
start_keyward() {
  spawn "$1" env KEYWARD_ADMIN_TOKEN_FILE="$STACK/admin-token" "$2" serve --data-dir "$STACK/$1.data" \
    --grpc-addr 127.0.0.1:0 --admin-addr 127.0.0.1:0 --ops-addr 127.0.0.1:0 --config "${@:3}"
  await Keyward keyward_is_ready "$1"
}

# start_module NAME BINARY CONFIG UPSTREAM: an Envoy with the module that is beside that binary.
start_module() {
  local grpc
  grpc=127.0.0.1:$(free_port)
  "$2" init "$STACK/$1.init" --wiring module --listen 127.0.0.1:0 --envoy-admin 127.0.0.1:0 \
    --upstream "$4" --grpc-addr "$grpc" >/dev/null
  ENVOY_DYNAMIC_MODULES_SEARCH_PATH=${2%/*} KEYWARD_CONFIG=$3 KEYWARD_ADMIN_TOKEN_FILE=$STACK/admin-token \
    KEYWARD_DATA_DIR=$STACK/$1.data KEYWARD_GRPC_ADDR=$grpc KEYWARD_ADMIN_ADDR=127.0.0.1:0 \
    KEYWARD_OPS_ADDR=127.0.0.1:0 start_envoy "$1" "$STACK/$1.init/envoy.yaml"
  await Keyward keyward_is_ready "$1"
}

# Neither PostgreSQL nor Redis can be asked to pick a port, and Envoy's config must name the module's.
free_port() { python3 -c 'import socket; s = socket.socket(); s.bind(("127.0.0.1", 0)); print(s.getsockname()[1])'; }

# Sets redis_url.
start_redis() {
  local port
  port=$(free_port)
  spawn redis redis-server --bind 127.0.0.1 --port "$port" --save '' --dir "$STACK"
  await Redis grep -q 'Ready to accept' "$STACK/redis.log"
  export redis_url=redis://127.0.0.1:$port
}

# Sets database_url.
start_postgres() {
  local port bin as=()
  port=$(free_port)
  bin=$(dirname "$(readlink -f "$(command -v initdb)")")
  mkdir "$STACK/postgres"
  if ((EUID == 0)); then # PostgreSQL refuses to run as root
    chmod o+x "$STACK"
    chown 65534 "$STACK/postgres"
    as=(setpriv --reuid 65534 --regid 65534 --clear-groups env --chdir /)
  fi
  "${as[@]}" "$bin/initdb" -D "$STACK/postgres" -U postgres -E UTF8 --no-locale --no-sync --auth trust >/dev/null
  spawn postgres "${as[@]}" "$bin/postgres" -D "$STACK/postgres" -h 127.0.0.1 -p "$port" -k ''
  await PostgreSQL "$bin/pg_isready" --quiet -h 127.0.0.1 -p "$port"
  "$bin/psql" --no-psqlrc --quiet -h 127.0.0.1 -p "$port" -U postgres \
    -c 'CREATE ROLE keyward LOGIN' -c 'CREATE DATABASE keyward OWNER keyward'
  export database_url=postgres://keyward@127.0.0.1:$port/keyward
}
