"""moto's S3, in which the bucket `unlisted` answers as AWS does to one who may not list it."""

import sys

from moto.moto_server.werkzeug_app import DomainDispatcherApplication, create_backend_app
from werkzeug import Request, Response, run_simple

moto = DomainDispatcherApplication(create_backend_app)


@Request.application
def app(request):
    answer = Response.from_app(moto, request.environ)
    bucket, _, key = request.path.strip("/").partition("/")
    hidden = answer.status_code == 404 or not key
    if bucket == "unlisted" and request.method in ("GET", "HEAD") and hidden:
        return Response("<Error><Code>AccessDenied</Code><Message>No</Message></Error>", 403)
    return answer


if __name__ == "__main__":
    host, port = (argument.partition("=")[2] for argument in sys.argv[1:])
    run_simple(host, int(port), app, threaded=True)
