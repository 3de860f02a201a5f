import FieldpassCore
import Foundation

/// A file of up to 100 MiB that goes with a capture. The agent keeps a sealed copy, so the original
/// can be deleted as soon as the capture returns.
public struct CaptureAttachment: Sendable {
  enum Source {
    case file(URL)
    case data(Data)
  }

  let source: Source
  let name: String
  let mediaType: String

  /// The name defaults to the file's own. A security-scoped URL from a file picker works as it is.
  public static func file(_ url: URL, name: String? = nil, mediaType: String) -> Self {
    Self(source: .file(url), name: name ?? url.lastPathComponent, mediaType: mediaType)
  }

  /// The bytes are written to the agent's folder, and removed again once they are sealed.
  public static func data(_ data: Data, name: String, mediaType: String) -> Self {
    Self(source: .data(data), name: name, mediaType: mediaType)
  }
}

/// Turns attachments into the paths that the agent reads them from.
struct Staging: Sendable {
  private let folder: URL

  init(folder: URL) {
    self.folder = folder
    // What an app that was killed during a capture left behind is not sealed.
    try? FileManager.default.removeItem(at: folder)
  }

  func withFiles<Value>(
    for attachments: [CaptureAttachment], _ body: ([Attachment]) async throws -> Value
  ) async throws -> Value {
    var cleanUps: [() -> Void] = []
    defer { for cleanUp in cleanUps { cleanUp() } }

    let files = try attachments.map { attachment in
      let file: URL
      switch attachment.source {
      case .file(let url):
        guard url.isFileURL else { throw FieldpassError(.invalidInput, "An attachment must be a file on this phone.") }
        #if os(iOS)
          if url.startAccessingSecurityScopedResource() {
            cleanUps.append { url.stopAccessingSecurityScopedResource() }
          }
        #endif
        file = url
      case .data(let data):
        file = folder.appendingPathComponent(UUID().uuidString)
        cleanUps.append { try? FileManager.default.removeItem(at: file) }
        try FileManager.default.createDirectory(at: folder, withIntermediateDirectories: true)
        try data.write(to: file)
      }
      return Attachment(path: file.path, name: attachment.name, mediaType: attachment.mediaType)
    }
    return try await body(files)
  }
}
