# Build from the repository's root: docker build -f deploy/Dockerfile -t creditd .
FROM python:3.13-slim AS build
COPY . /source
RUN python -m venv /opt/creditd \
    && /opt/creditd/bin/pip install --no-cache-dir --constraint /source/constraints.txt /source

FROM python:3.13-slim
COPY --from=build /opt/creditd /opt/creditd
ENV PATH="/opt/creditd/bin:$PATH"
USER 10001:10001
EXPOSE 5050 5051 9090
ENTRYPOINT ["creditd"]
CMD ["serve", "--host", "0.0.0.0", "--port", "5050"]
