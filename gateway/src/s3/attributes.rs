//! GetObjectAttributes.

use s3s::dto::{
    Checksum as ChecksumDto, GetObjectAttributesInput, GetObjectAttributesOutput,
    GetObjectAttributesParts, ObjectPart, StorageClass,
};
use strew_store::Part;

use super::{
    call::Call,
    checksum::{Checksum, with_checksum},
    error::{Result, refusal},
    wire,
};

pub async fn get_object_attributes(
    call: &mut Call,
    input: GetObjectAttributesInput,
) -> Result<GetObjectAttributesOutput> {
    let object = call.object(&input.key, input.version_id.as_deref()).await?;
    call.add_version_header(&object);
    let mut output = GetObjectAttributesOutput {
        last_modified: Some(wire::timestamp(object.modified)),
        ..Default::default()
    };
    for name in input
        .object_attributes
        .iter()
        .flat_map(|names| names.as_str().split(','))
    {
        match name.trim() {
            "ETag" => output.e_tag = wire::etag(object.etag.clone()),
            "ObjectSize" => output.object_size = Some(object.size as i64),
            "StorageClass" => {
                output.storage_class = Some(StorageClass::from_static(StorageClass::STANDARD))
            }
            "Checksum" => {
                output.checksum = Checksum::stored(&object.metadata.attributes).map(|checksum| {
                    let kind = checksum.kind();
                    with_checksum!(
                        Some(checksum),
                        ChecksumDto {
                            checksum_type: Some(kind)
                        }
                    )
                });
            }
            "ObjectParts" if object.parts.is_empty() => {}
            "ObjectParts" => {
                let checksums = Checksum::stored(&object.metadata.attributes).is_some();
                output.object_parts = Some(page(&object.parts, checksums, &input)?);
            }
            other => {
                return Err(refusal!(
                    InvalidArgument,
                    "{other:?} is not an attribute of objects"
                ));
            }
        }
    }
    Ok(output)
}

fn page(
    parts: &[Part],
    checksums: bool,
    input: &GetObjectAttributesInput,
) -> Result<GetObjectAttributesParts> {
    let after = input.part_number_marker.unwrap_or(0);
    let size = wire::page_size("x-amz-max-parts", input.max_parts)?;
    let mut rest = parts
        .iter()
        .zip(1..)
        .skip_while(|(_, number)| *number <= after)
        .map(|(part, number)| {
            let checksum = Checksum::stored(&part.attributes).filter(|_| checksums);
            with_checksum!(
                checksum,
                ObjectPart {
                    part_number: Some(number),
                    size: Some(part.size as i64)
                }
            )
        });
    let page: Vec<_> = rest.by_ref().take(size).collect();
    Ok(GetObjectAttributesParts {
        total_parts_count: Some(parts.len() as i32),
        part_number_marker: Some(after),
        next_part_number_marker: page.last().and_then(|part| part.part_number),
        max_parts: Some(size as i32),
        is_truncated: Some(rest.next().is_some()),
        parts: Some(page),
    })
}
