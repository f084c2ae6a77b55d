//! The OpenAPI document, its viewer, and the model's JSON Schema, all derived from the router.

use super::access::is_public;
use axum::http::header;
use axum::routing::get;
use axum::{Json, Router};
use isodose_plan::FunctionName;
use isodose_plan::formats::export::parts::formats_of;
use serde_json::{Map, Value, json};
use utoipa::OpenApi;
use utoipa_swagger_ui::{Config, SwaggerUi};

const COMPONENTS: &str = "#/components/schemas/";

#[derive(OpenApi)]
#[openapi(
    info(
        title = "isodose",
        description = "Optimises radiotherapy fluence maps. Research software, not a certified medical device."
    ),
    components(schemas(crate::jobs::ProgressEvent, crate::store::Status))
)]
struct Document;

/// Adds what holds for every route that is not public: the key, and errors of the server's own.
fn complete(path: &str, operation: &mut Value) {
    operation["security"] = json!([{"key": []}]);
    operation["responses"]["5XX"] = operation["responses"]["4XX"].clone();
    let parameters = operation.get_mut("parameters").and_then(Value::as_array_mut).into_iter().flatten();
    for format in parameters.filter(|parameter| parameter["name"] == "format") {
        format["schema"] = json!({"type": "string", "enum": formats_of(path.rsplit('/').next().unwrap_or_default())});
    }
}

fn document(paths: utoipa::openapi::OpenApi) -> Value {
    let mut document = serde_json::to_value(Document::openapi().merge_from(paths)).unwrap_or_default();
    document["components"]["securitySchemes"] = json!({"key": {"type": "http", "scheme": "bearer",
        "description": "From `isodose key create`. Needed once any key exists."}});
    for (path, methods) in document["paths"].as_object_mut().into_iter().flatten().filter(|(path, _)| !is_public(path))
    {
        methods.as_object_mut().into_iter().flat_map(Map::values_mut).for_each(|operation| complete(path, operation));
    }
    let definitions = FunctionName::ALL.iter().map(|name| (name.to_string(), json!(name.definition())));
    document["components"]["schemas"]["FunctionName"]["x-definitions"] = definitions.collect::<Map<_, _>>().into();
    // A case is sent as a job is, without the job's own fields.
    for (media_type, name) in [("application/json", "JsonSubmission"), ("multipart/form-data", "FormSubmission")] {
        let mut fields = document["components"]["schemas"][name]["properties"].as_object().cloned().unwrap_or_default();
        fields.retain(|field, _| !["case_id", "model", "goals", "priority"].contains(&field.as_str()));
        document["paths"]["/v1/cases"]["post"]["requestBody"]["content"][media_type] =
            json!({"schema": {"type": "object", "properties": fields}});
    }
    document
}

/// Points `schema`'s references at `definitions`, and copies there what they need from `components`.
fn localize(schema: &mut Value, components: &Value, definitions: &mut Map<String, Value>) {
    if let Some(name) = schema["$ref"].as_str().and_then(|target| target.strip_prefix(COMPONENTS)).map(str::to_owned) {
        schema["$ref"] = format!("#/$defs/{name}").into();
        if !definitions.contains_key(&name) {
            let mut definition = components[&name].clone();
            definitions.insert(name.clone(), Value::Null);
            localize(&mut definition, components, definitions);
            definitions[&name] = definition;
        }
    }
    match schema {
        Value::Object(fields) => fields.values_mut().for_each(|field| localize(field, components, definitions)),
        Value::Array(items) => items.iter_mut().for_each(|item| localize(item, components, definitions)),
        _ => {}
    }
}

fn model_schema(document: &Value) -> Value {
    let (components, mut definitions) = (&document["components"]["schemas"], Map::new());
    let mut schema = components["Model"].clone();
    localize(&mut schema, components, &mut definitions);
    schema["$schema"] = "https://json-schema.org/draft/2020-12/schema".into();
    schema["title"] = "An isodose model".into();
    schema["$defs"] = definitions.into();
    schema
}

pub(super) fn routes<S: Clone + Send + Sync + 'static>(paths: utoipa::openapi::OpenApi) -> Router<S> {
    let document = document(paths);
    let schema = ([(header::CONTENT_TYPE, "application/schema+json")], Json(model_schema(&document)));
    let viewer = SwaggerUi::new("/docs").external_url_unchecked("/openapi.json", document);
    Router::new()
        .route("/model.schema.json", get(schema))
        .merge(viewer.config(Config::from("/openapi.json").validator_url("none")))
}
