# Settings for a deployment that others can reach. docs/settings.md has them all.
# Try it: ADMIN_TOKEN=a SENSOR_TOKEN=b hvdf check examples/hvdf.yml
http:
  host: 0.0.0.0
  port: ${PORT:-8080}
  # tls: {cert: /etc/hvdf/cert.pem, key: /etc/hvdf/key.pem}

auth:
  tokens:
    - token: ${ADMIN_TOKEN}
      access: admin
      feeds: ["*"]
    - token: ${SENSOR_TOKEN}
      access: write
      feeds: [sensors]

mongodb:
  default_database_uri: ${MONGODB_URI:-mongodb://127.0.0.1:27017/hvdf}

kafka:
  brokers: ${KAFKA_BROKERS:-127.0.0.1:9092}
  retention: 3d
  # properties:
  #   security.protocol: SASL_SSL
  #   sasl.mechanism: SCRAM-SHA-512
  #   sasl.username: hvdf
  #   sasl.password: ${KAFKA_PASSWORD}

logging:
  level: info
  loggers:
    hvdf::request: debug # a line for each request
  appenders:
    - type: console
      layout: {type: json}
