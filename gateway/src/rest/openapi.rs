//! Completes and serves the OpenAPI document that the handlers' annotations make.

use axum::routing::{MethodRouter, get};
use bytes::Bytes;
use http::header::CONTENT_TYPE;
use utoipa::{
    PartialSchema, ToSchema,
    openapi::{
        Content, InfoBuilder, KnownFormat, ObjectBuilder, OpenApi, PathItem, Ref, RefOr,
        ResponseBuilder, Schema, SchemaFormat, Server, Type,
        security::{Http, HttpAuthScheme, SecurityRequirement, SecurityScheme},
    },
};

use super::{
    context::Context,
    model::{BASE, ProblemDetails},
    problem,
};

/// Stands for a body of raw bytes.
pub struct Binary;

impl ToSchema for Binary {}

impl PartialSchema for Binary {
    fn schema() -> RefOr<Schema> {
        let format = SchemaFormat::KnownFormat(KnownFormat::Binary);
        ObjectBuilder::new()
            .schema_type(Type::String)
            .format(Some(format))
            .into()
    }
}

pub fn route(document: OpenApi) -> MethodRouter<Context> {
    let json = Bytes::from(
        complete(document)
            .to_json()
            .expect("the document is plain data"),
    );
    get(async move || ([(CONTENT_TYPE, "application/json")], json))
}

fn complete(mut document: OpenApi) -> OpenApi {
    let description = "Objects, resumable uploads and delta sync on a Strew gateway.";
    document.info = InfoBuilder::new()
        .title("Strew")
        .version("1")
        .description(Some(description))
        .build();
    document.servers = Some(vec![Server::new(BASE)]);
    document.security = Some(vec![SecurityRequirement::new("token", [""; 0])]);

    let components = document.components.get_or_insert_default();
    components.add_security_scheme(
        "token",
        SecurityScheme::Http(Http::new(HttpAuthScheme::Bearer)),
    );
    components.add_security_scheme(
        "access_key",
        SecurityScheme::Http(Http::new(HttpAuthScheme::Basic)),
    );
    components
        .schemas
        .insert(ProblemDetails::name().into(), ProblemDetails::schema());

    for (path, mut item) in std::mem::take(&mut document.paths.paths) {
        complete_operations(&mut item);
        // axum writes `{*key}` for a parameter that may hold slashes. OpenAPI has no such syntax.
        document.paths.paths.insert(path.replace("{*", "{"), item);
    }
    document
}

fn complete_operations(item: &mut PathItem) {
    // Where one handler serves GET and HEAD, the two still need ids of their own.
    if let Some(head) = item.head.as_mut().filter(|_| item.get.is_some()) {
        head.operation_id = head.operation_id.take().map(|id| id + "_headers");
        head.summary = Some("The headers of a GET, without its body".into());
    }
    let PathItem {
        get,
        head,
        put,
        post,
        patch,
        delete,
        ..
    } = item;
    for operation in [get, head, put, post, patch, delete].into_iter().flatten() {
        let content = Content::new(Some(Ref::from_schema_name(ProblemDetails::name())));
        let failure = ResponseBuilder::new()
            .description("Refused or failed")
            .content(problem::MEDIA_TYPE, content);
        operation
            .responses
            .responses
            .insert("default".into(), failure.into());
    }
}
