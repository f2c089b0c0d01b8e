          # An HTTP/1 stream whose key is revoked falls silent at once, and its connection closes this much later.
          delayed_close_timeout: 0.7s
