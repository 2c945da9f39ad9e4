# From the repository's root: prefect deploy --all --prefect-file infra/prefect.yaml
# Workers need roadcore installed, and the config at the path given here.
name: roadcore
pull: []

deployments:
  - name: weekly
    entrypoint: flows.map_update.scheduled_update
    parameters: {config: /data/job.toml}
    schedules: [{cron: "0 3 * * 1", timezone: UTC}]
    concurrency_limit: 1
    work_pool: {name: roadcore}

  - name: monthly
    entrypoint: flows.map_update.cpi_report
    parameters: {config: /data/job.toml}
    schedules: [{cron: "0 7 1 * *", timezone: UTC}]
    work_pool: {name: roadcore}
