"""The code behind `infra/local`, which runs Kafka, Flink and other servers locally.

It uses only the standard library, so that it works before anything is installed.
"""
