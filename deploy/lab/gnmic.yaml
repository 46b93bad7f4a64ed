username: lab
insecure: true
format: flat
targets:
  tagpush:57400:
subscriptions:
  loss:
    paths: ["tag:/query[q=ietf:loss]"]
    stream-mode: sample
    sample-interval: 10s
