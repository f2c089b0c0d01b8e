# Envoy in front of one upstream, with Keyward in its own process. For Envoy 1.40 and later.
#
#   ENVOY_DYNAMIC_MODULES_SEARCH_PATH=<the folder of libkeyward_envoy.so> envoy -c envoy.yaml
#
# Keyward reads keyward.yaml from the working directory, or the file that KEYWARD_CONFIG names.
#
# A request passes the HTTP filters from top to bottom, and their order matters: the module leaves dynamic
# metadata that the filter below it reads. There is no CORS filter, because origins belong to keys and so
# Keyward answers for CORS.

