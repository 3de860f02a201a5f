# The programs that `make bench` measures against. They stay out of the npm workspace, so that `make test`
# never installs them. `node-packages` compiles the launchers, with types that the workspace already has.

.PHONY: bench-peers

bench-peers: node-packages
	$(call with-node,bench/peers/scripts/install-packages)
	@bench/peers/scripts/install-keycloak $(TARGET)/tools/keycloak
