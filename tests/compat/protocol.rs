//! No protobuf message, field, enum value or method has gone or changed.

use crate::release::{assert_nothing_gone, released};
use prost::Message;
use prost_types::{DescriptorProto, EnumDescriptorProto, FileDescriptorSet};
use std::collections::BTreeSet;

/// One line for each thing that a generated client depends on.
fn surface(descriptors: &[u8]) -> BTreeSet<String> {
    let mut lines = BTreeSet::new();
    for file in FileDescriptorSet::decode(descriptors).unwrap().file {
        let package = file.package();
        add_types(&mut lines, package, &file.message_type, &file.enum_type);
        for service in &file.service {
            lines.extend(service.method.iter().map(|method| {
                let stream = |streams| if streams { "stream " } else { "" };
                format!(
                    "rpc {package}.{}/{}({}{}) returns ({}{})",
                    service.name(),
                    method.name(),
                    stream(method.client_streaming()),
                    method.input_type(),
                    stream(method.server_streaming()),
                    method.output_type()
                )
            }));
        }
    }
    lines
}

fn add_types(
    lines: &mut BTreeSet<String>,
    scope: &str,
    messages: &[DescriptorProto],
    enums: &[EnumDescriptorProto],
) {
    for message in messages {
        let name = format!("{scope}.{}", message.name());
        lines.insert(format!("message {name}"));
        lines.extend(message.field.iter().map(|field| {
            let oneof = field.oneof_index.map(|index| {
                let oneof = &message.oneof_decl[index as usize];
                format!(" in {}", oneof.name())
            });
            format!(
                "{name}.{} = {}: {:?} {:?}{}{}",
                field.name(),
                field.number(),
                field.label(),
                field.r#type(),
                field.type_name(),
                oneof.unwrap_or_default()
            )
        }));
        add_types(lines, &name, &message.nested_type, &message.enum_type);
    }
    for choices in enums {
        let (name, values) = (choices.name(), choices.value.iter());
        lines.extend(values.map(|v| format!("{scope}.{name}.{} = {}", v.name(), v.number())));
    }
}

#[test]
#[ignore = "needs a release: run through .ci/compat"]
fn no_protobuf_field_or_method_has_gone() {
    assert_nothing_gone(
        &surface(&std::fs::read(released("descriptors.bin")).unwrap()),
        &surface(dmuss_proto::v1::DESCRIPTORS),
        &[
            "dmuss.v1.Commit.placements = 5: Repeated Message.dmuss.v1.Listing",
            "rpc dmuss.v1.Node/Head(.dmuss.v1.HeadRequest) returns (.dmuss.v1.HeadResponse)",
        ],
    );
}
