# Runs boxfleet under Compose, unless a service has just failed to start; then it ends with that cause.
# docker-compose 1.29 takes a service that has exited for a healthy one, and would go on waiting for ever.
if [ ! -e /startup/done ] && [ -s /startup/failure ]; then
  echo "the fleet could not start: $(cat /startup/failure)" >&2
  exit 1
fi
exec boxfleet "$@"
