apiVersion: 1
providers:
  - { name: tagpush, type: file, options: { path: /etc/grafana/dashboards } }
