# Copy to /etc/grafana/provisioning/dashboards/detmon.yml, and dashboard.json to the folder named below.
apiVersion: 1

providers:
  - name: detmon
    type: file
    options:
      path: /var/lib/grafana/dashboards/detmon
