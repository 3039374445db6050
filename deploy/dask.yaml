# Dask settings for every recipe; point DASK_CONFIG at this file.
distributed:
  comm:
    # A scheduler runs any code that it is sent, so nothing may talk to it without a certificate.
    require-encryption: true
    default-scheme: tls
  scheduler:
    # Give up on a silent worker after this long, and run its spans elsewhere.
    worker-ttl: 60s
    # With a recent OpenSSL, the end of one TLS connection would otherwise break others.
    preload: [sspch_dist.cluster.security]
  worker:
    preload: [sspch_dist.cluster.security]
