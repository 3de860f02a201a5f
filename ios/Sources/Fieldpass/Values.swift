// The generated values that apps see. The rest of FieldpassCore stays out of an app's namespace: its
// `State` would clash with SwiftUI's, and its `Observation` with the module behind `@Observable`.

import Foundation

@_exported import struct FieldpassCore.CaptureDetail
@_exported import struct FieldpassCore.CaptureReview
@_exported import enum FieldpassCore.CaptureState
@_exported import struct FieldpassCore.Captured
@_exported import struct FieldpassCore.Document
@_exported import enum FieldpassCore.KeyState
@_exported import struct FieldpassCore.Loss
@_exported import struct FieldpassCore.Operator
@_exported import struct FieldpassCore.QueueEntry
@_exported import struct FieldpassCore.Report
@_exported import enum FieldpassCore.ReviewState
@_exported import struct FieldpassCore.ReviewedCapture
import enum FieldpassCore.State
@_exported import struct FieldpassCore.Status
@_exported import enum FieldpassCore.SyncProgress

/// Which screen to show.
public typealias AgentState = State

extension Document {
  /// Decodes the document's JSON.
  public func decode<Value: Decodable>(_ type: Value.Type, with decoder: JSONDecoder = .init()) throws -> Value {
    try decoder.decode(type, from: Data(json.utf8))
  }
}
