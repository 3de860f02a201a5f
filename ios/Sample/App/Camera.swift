import SwiftUI
import UIKit

/// Takes one photo as JPEG, without adding it to the phone's library. With no camera, it picks one.
struct Camera: UIViewControllerRepresentable {
  let done: @MainActor (Data?) -> Void

  func makeCoordinator() -> Coordinator {
    Coordinator(done: done)
  }

  func makeUIViewController(context: Context) -> UIImagePickerController {
    let picker = UIImagePickerController()
    if UIImagePickerController.isSourceTypeAvailable(.camera) { picker.sourceType = .camera }
    picker.delegate = context.coordinator
    return picker
  }

  func updateUIViewController(_ picker: UIImagePickerController, context: Context) {}

  @MainActor
  final class Coordinator: NSObject, UIImagePickerControllerDelegate, UINavigationControllerDelegate {
    private let done: @MainActor (Data?) -> Void

    init(done: @escaping @MainActor (Data?) -> Void) {
      self.done = done
    }

    func imagePickerController(
      _ picker: UIImagePickerController, didFinishPickingMediaWithInfo info: [UIImagePickerController.InfoKey: Any]
    ) {
      done((info[.originalImage] as? UIImage)?.jpegData(compressionQuality: 0.7))
    }

    func imagePickerControllerDidCancel(_ picker: UIImagePickerController) {
      done(nil)
    }
  }
}
