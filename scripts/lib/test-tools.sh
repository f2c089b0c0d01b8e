# shellcheck shell=bash
# What each suite of tests needs. Source it after tools.sh.

# Takes promtool out of Debian's package, since installing that would start a Prometheus server.
need_promtool() {
  local staging
  PATH=$PATH:$TOOLS/promtool
  have promtool && return
  have apt-get || die "promtool is missing. Put the one from a Prometheus release on PATH and try again."
  echo "Installing promtool into .tools/" >&2
  ((EUID != 0)) || apt-get update -qq >&2
  mkdir -p "$TOOLS/promtool"
  staging=$(mktemp -d "$TOOLS/.staging.XXXXXX")
  # Newer releases of Debian give it a package of its own.
  (cd "$staging" && { apt-get download -qq promtool || apt-get download -qq prometheus; } 2>/dev/null &&
    dpkg-deb --extract ./*.deb . && mv usr/bin/promtool "$TOOLS/promtool/") || true
  rm -rf "$staging"
  have promtool || die "promtool is missing. Install it and try again (Debian and Ubuntu: sudo apt-get install prometheus)."
}

# Exports COMPOSE. Only its `config` command is used, which needs no Docker engine.
need_compose() {
  if have docker-compose; then
    COMPOSE="docker-compose"
  elif docker compose version >/dev/null 2>&1; then
    COMPOSE="docker compose"
  else
    system_package "Docker Compose" docker-compose
    COMPOSE="docker-compose"
  fi
  export COMPOSE
}

# npm_packages NAME PACKAGE@VERSION...: installs them into .tools/NAME, unless they are there already.
npm_packages() {
  local folder=$TOOLS/$1
  shift
  have npm || system_package "Node.js 20 or later with npm" npm
  [[ $(cat "$folder/installed.txt" 2>/dev/null) == "$*" ]] && return
  echo "Installing $* into .tools/" >&2
  mkdir -p "$folder"
  npm install --silent --no-audit --no-fund --no-package-lock --prefix "$folder" "$@" || die "could not install $*."
  echo "$*" >"$folder/installed.txt"
}

need_end_to_end_tools() {
  need_curl
  need_envoy
  need_postgres
  need_redis
  need_sentinel
  need_pgbouncer
  need_nginx
  need_faketime
  need_browser
  npm_packages oidc oidc-provider@9.16.1
}

need_deploy_tools() {
  need_curl
  need_envoy
  need_postgres
  need_redis
  need_promtool
  need_compose
  # Debian 12's kubectl is too old for these manifests.
  conda_program kubectl kubernetes-client 1.34.3
  conda_program helm kubernetes-helm 4.2.0
  conda_program etcd etcd 3.4.16
  conda_program kube-apiserver kubernetes-server 1.34.3
  need_python_tools deploy tests/deploy/requirements.txt
}

need_api_tools() {
  need_curl
  need_postgres
  need_python_tools api tests/api/requirements.txt
}
