# Join a Dask cluster that is already running, and leave it running afterwards.
# The scheduler and the workers need this version of cnm-dask, and the workers must see the source,
# the output and the scratch folder under the same paths as you do.
# The keys are the arguments of distributed.Client.
Client:
  address: tcp://127.0.0.1:8786
  # scheduler_file: scheduler.json   # in place of the address
  timeout: 30s

wait_for_workers:
  n_workers: 1
  timeout: 10m

# For TLS, begin the address with tls:// and uncomment these settings of Dask's.
# distributed:
#   comm:
#     require-encryption: true
#     tls:
#       ca-file: ca.pem
#       client:
#         cert: client.pem
#         key: client.key
